"""A small random model with long-tailed response lengths, and a way to train it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import torch
from transformers import Qwen2Config, Qwen2ForCausalLM

from megatron_dgpo.commands.demo.build import byte_tokenizer

ROOT = Path(__file__).parents[1]
SHAPE = {"hidden_size": 256, "intermediate_size": 768, "num_attention_heads": 4, "num_key_value_heads": 2}


def write_job(folder: Path, reward: str) -> Path:
    """The model stops at each token with a fixed probability, and a learning rate of 0 keeps it so."""
    tokenizer = byte_tokenizer()
    torch.manual_seed(0)
    config = Qwen2Config(vocab_size=len(tokenizer), initializer_range=0.005, num_hidden_layers=2, **SHAPE)
    Qwen2ForCausalLM(config).save_pretrained(folder / "model")
    tokenizer.save_pretrained(folder / "model")
    (folder / "data.jsonl").write_text("".join(json.dumps({"prompt": f"{n:03}" * 32}) + "\n" for n in range(1000)))
    (folder / "reward.py").write_text(reward)
    settings = {
        "model": {"path": str(folder / "model"), "dtype": "float32"},
        "data": {"train": str(folder / "data.jsonl")},
        "reward": {"function": f"{folder}/reward.py:score", "workers": 1},
        "rollout": {
            "group_size": 4,
            "max_response_tokens": 512,
            "stop_token_ids": list(range(6)),  # 6 of 262 tokens: a mean length of 44
        },
        "train": {"prompts_per_step": 8, "lr": 0},
    }
    (folder / "config.yaml").write_text(json.dumps(settings))
    return folder / "config.yaml"


def train(config: Path, run: Path, *overrides: str) -> list[dict]:
    """Trains, and returns the metrics of every step."""
    command = [sys.executable, "-P", "-m", "megatron_dgpo", "train", config, f"output_dir={run}", *overrides]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT.resolve())}
    if subprocess.run(command, env=environment, stdout=sys.stderr).returncode:
        sys.exit(1)
    return list(map(json.loads, (run / "metrics.jsonl").read_text().splitlines()))
