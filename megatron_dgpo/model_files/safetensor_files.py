"""Reads the weights of a Hugging Face folder, after checking the files' headers."""

from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.jsonl import read_json
from megatron_dgpo.model_files.shape import ModelShape
from megatron_dgpo.model_files.weight_map import hf_shapes

WEIGHTS, INDEX = "model.safetensors", "model.safetensors.index.json"


class SafetensorFiles:
    def __init__(self, folder: Path, shape: ModelShape) -> None:
        self.files = _tensor_files(folder, shape)

    def read(self, name: str) -> Any:
        return safe_open(self.files[name], framework="pt").get_slice(name)

    def dtype(self, name: str) -> torch.dtype:
        return self.read(name)[:1].dtype


def _tensor_files(folder: Path, shape: ModelShape) -> dict[str, Path]:
    if (folder / WEIGHTS).exists():
        names = [WEIGHTS]
    elif (folder / INDEX).exists():
        names = sorted(set(read_json(folder / INDEX).get("weight_map", {}).values()))
    else:
        raise DgpoError(f"found neither {WEIGHTS} nor {INDEX}; only safetensors weights are read")

    expected, files = hf_shapes(shape), {}
    for file in (folder / name for name in names):
        try:
            with safe_open(file, framework="pt") as handle:
                found = {key: tuple(handle.get_slice(key).get_shape()) for key in handle.keys()}  # noqa: SIM118
        except (OSError, SafetensorError) as error:
            raise DgpoError(f"{file.name} is missing, cut short or damaged: {error}") from None
        for key, size in found.items():
            if key.endswith("rotary_emb.inv_freq"):  # Old versions of transformers saved this derived tensor.
                continue
            if key not in expected and not (shape.tied and key == "lm_head.weight"):
                raise DgpoError(f"{file.name} holds {key}, but config.json describes no such tensor")
            if size != expected.get(key, size):
                raise DgpoError(f"{key} has shape {list(size)}, but config.json implies {list(expected[key])}")
            files[key] = file
    if missing := [key for key in expected if key not in files and key != "score.bias"]:
        raise DgpoError(f"the weights lack {missing[0]}" + (f" and {len(missing) - 1} more" if missing[1:] else ""))
    if shape.tied and "lm_head.weight" in files:
        head, table = (
            safe_open(files[key], "pt").get_slice(key)[:64] for key in ("lm_head.weight", next(iter(expected)))
        )
        if not head.equal(table):
            raise DgpoError("tie_word_embeddings is true, but lm_head.weight differs from the embedding; set it false")
    return files
