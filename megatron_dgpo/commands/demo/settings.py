"""Holds the demo's configuration."""

from pathlib import Path
from typing import Any


def demo_settings(folder: Path) -> dict[str, Any]:
    return {
        "output_dir": str(folder),
        "model": {"path": str(folder / "model"), "dtype": "float32"},
        "parallel": {"tensor": 2, "pipeline": 2},
        "data": {
            "train": [str(folder / "train.jsonl")],
            "eval": {"heldout": str(folder / "heldout.jsonl")},
            "prompt_template": "{question}",  # the warm-up has taught the model the form of an answer
        },
        "rollout": {"group_size": 8, "max_response_tokens": 24},
        "train": {"steps": 20, "prompts_per_step": 16, "prompts_per_update": 8, "lr": 3e-4},
        "eval": {"every": 5, "samples": 4, "temperature": 1.0, "top_p": 1.0},
        "report": {"every": 5, "responses": 6},
    }
