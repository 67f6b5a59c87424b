"""The demo's configuration."""

from pathlib import Path
from typing import Any


def demo_settings(folder: Path) -> dict[str, Any]:
    return {
        "output_dir": str(folder),
        "model": {"path": str(folder / "model"), "dtype": "float32"},
        "parallel": {"tensor": 2, "pipeline": 2},
        "data": {"train": [str(folder / "train.jsonl")], "eval": {"heldout": str(folder / "heldout.jsonl")}},
        "rollout": {"group_size": 8, "max_response_tokens": 24},
        "train": {"steps": 20, "prompts_per_step": 16, "prompts_per_update": 8, "lr": 3e-4},
        "eval": {"samples": 4, "temperature": 1.0, "top_p": 1.0},
    }
