"""Writes models of Qwen2.5's real shapes with random weights, and random rollouts, so that nothing is downloaded."""

import json
import math
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.torch import save_file
from transformers import GenerationConfig, Qwen2Config

from megatron_dgpo.commands.demo.build import byte_tokenizer
from megatron_dgpo.models.files.families import read_shape
from megatron_dgpo.models.files.weight_map import hf_shapes

_KEYS = "num_hidden_layers", "hidden_size", "intermediate_size", "num_attention_heads", "num_key_value_heads"
_KEYS += "vocab_size", "tie_word_embeddings"
SIZES = {
    "tiny": (2, 128, 256, 4, 2, 1024, True),
    "0.5B": (24, 896, 4864, 14, 2, 151936, True),
    "1.5B": (28, 1536, 8960, 12, 2, 151936, True),
    "7B": (28, 3584, 18944, 28, 4, 152064, False),
}
_POOL = 2**22 - 3  # this is a prime, so that the pool's repeats never line up with a matrix's rows


def shape_of(size: str) -> dict[str, Any]:
    return dict(zip(_KEYS, SIZES[size], strict=True))


def write_model(folder: Path, size: str, mean_length: int | None = None) -> Path:
    """The model's tokens are nearly uniform. With `mean_length`, one in that many of them ends a response."""
    tokenizer = byte_tokenizer()
    special = {"eos_token_id": tokenizer.eos_token_id, "pad_token_id": tokenizer.eos_token_id}
    config = Qwen2Config(**shape_of(size), **special, architectures=["Qwen2ForCausalLM"], dtype="bfloat16")
    if mean_length:  # these lie beyond the tokenizer, so that no prompt has one
        ends = range(config.vocab_size - config.vocab_size // mean_length + 1, config.vocab_size)
        special["eos_token_id"] = [tokenizer.eos_token_id, *ends]
    for part in (config, tokenizer, GenerationConfig(**special)):
        part.save_pretrained(folder)
    write_weights(folder, config.to_dict())
    return folder


def write_weights(folder: Path, config: dict[str, Any]) -> None:
    """Each tensor repeats a pool of random numbers from a place of its own. Drawing all of 7B would take a minute."""
    shapes = hf_shapes(read_shape(config))
    torch.manual_seed(0)
    pool, files = (0.02 * torch.randn(_POOL)).bfloat16(), {}
    for number, (_, names) in enumerate(groupby(shapes, key=lambda name: name.split(".")[:3])):
        tensors = {}
        for name in names:
            count, own = math.prod(shapes[name]), pool.roll(int(torch.randint(_POOL, ())))
            tensors[name] = own.repeat(math.ceil(count / _POOL))[:count].view(shapes[name])
            if "norm" in name:
                tensors[name] += 1
            files[name] = f"model-{number:05}.safetensors"
        save_file(tensors, folder / files[name], metadata={"format": "pt"})
    (folder / "model.safetensors.index.json").write_text(json.dumps({"metadata": {}, "weight_map": files}))


def write_rollouts(path: Path, size: str, groups: int, group_size: int, lengths: Sequence[tuple[int, int]]) -> Path:
    """Writes a recording with a step for each pair of prompt and response lengths. Every response has an advantage."""
    rng, vocab_size = np.random.default_rng(0), shape_of(size)["vocab_size"]
    with path.open("w") as file:
        for step, (prompt_tokens, response_tokens) in enumerate(lengths, 1):
            for group in range(groups):
                common = {"step": step, "group": group, "prompt_ids": rng.integers(256, size=prompt_tokens).tolist()}
                for _ in range(group_size):
                    response = rng.integers(vocab_size, size=response_tokens).tolist()
                    print(json.dumps(common | {"response_ids": response, "reward": rng.normal()}), file=file)
    return path
