"""Reads the weights of a Hugging Face folder, after checking the files' headers."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.adapters import refuse_adapter_tensor
from megatron_dgpo.models.files.shape import ModelShape
from megatron_dgpo.models.files.weight_map import hf_shapes
from megatron_dgpo.runtime.jsonl import read_json

WEIGHTS, INDEX = "model.safetensors", "model.safetensors.index.json"
_FUSED_EXPERTS = {"gate_up_proj": ("gate_proj", "up_proj"), "down_proj": ("down_proj",)}
MISMATCH = "restore the config.json that was saved with these weights"


@dataclass(frozen=True)
class Stored:
    """Points to a tensor in a safetensors file. Slicing it reads only that slice."""

    file: Path
    key: str
    shape: tuple[int, ...]
    within: tuple[int, int] | None = None
    """If `key` is a fused tensor of [experts, rows, columns], this is the expert and its first row."""

    def __getitem__(self, index: slice | tuple[slice, ...]) -> torch.Tensor:
        whole = safe_open(self.file, framework="pt").get_slice(self.key)
        if self.within is None:
            return whole[index]
        expert, first = self.within
        rows, *columns = index if isinstance(index, tuple) else (index,)
        start, stop, _ = rows.indices(self.shape[0])
        return whole[(slice(expert, expert + 1), slice(first + start, first + stop), *columns)][0]


class SafetensorFiles:
    def __init__(self, folder: Path, shape: ModelShape) -> None:
        self.tensors = _checked_tensors(folder, shape)

    def read(self, name: str) -> Any:
        return self.tensors[name]

    def dtype(self, name: str) -> torch.dtype:
        return self.read(name)[:1].dtype


def read_header(file: Path) -> dict[str, tuple[int, ...]]:
    try:
        with safe_open(file, framework="pt") as handle:
            return {key: tuple(handle.get_slice(key).get_shape()) for key in handle.keys()}  # noqa: SIM118
    except (OSError, SafetensorError) as error:
        raise DgpoError(f"{file.name} is missing, cut short or damaged: {error}") from None


def _stored_tensors(folder: Path) -> Iterator[tuple[str, Stored]]:
    """Yields the files' tensors by name. Fused experts are yielded one by one, under the names of unfused ones."""
    if (folder / WEIGHTS).exists():
        names = [WEIGHTS]
    elif (folder / INDEX).exists():
        names = sorted(set(read_json(folder / INDEX).get("weight_map", {}).values()))
    else:
        raise DgpoError(f"found neither {WEIGHTS} nor {INDEX}; only safetensors weights are read")

    for file in (folder / name for name in names):
        for key, size in read_header(file).items():
            experts, _, kind = key.rpartition(".")
            if experts.endswith(".experts") and (parts := _FUSED_EXPERTS.get(kind)) and len(size) == 3:
                count, rows, columns = size[0], size[1] // len(parts), size[2]
                if size[1] % len(parts):
                    raise DgpoError(f"{key} has shape {list(size)}, which cannot be split into {' and '.join(parts)}")
                for expert, (number, part) in product(range(count), enumerate(parts)):
                    stored = Stored(file, key, (rows, columns), (expert, number * rows))
                    yield f"{experts}.{expert}.{part}.weight", stored
            elif not key.endswith("rotary_emb.inv_freq"):  # Old versions of transformers saved this derived tensor.
                yield key, Stored(file, key, size)


def _checked_tensors(folder: Path, shape: ModelShape) -> dict[str, Stored]:
    expected, tensors = hf_shapes(shape), dict[str, Stored]()
    embedding, head = next(iter(expected)), "lm_head.weight"
    for name, stored in _stored_tensors(folder):
        shown = f"{name} (in {stored.key})" if stored.within else name
        if name not in expected and not (shape.tied and name == head):
            refuse_adapter_tensor(name)
            raise DgpoError(f"{stored.file.name} holds {shown}, but config.json describes no such tensor; {MISMATCH}")
        size = expected.get(name, stored.shape)
        if stored.shape != size:
            resized = name in (embedding, head) and stored.shape[1:] == size[1:]
            remedy = f'write "vocab_size": {stored.shape[0]} in config.json' if resized else MISMATCH
            raise DgpoError(f"{shown} has shape {list(stored.shape)}, but config.json implies {list(size)}; {remedy}")
        if (other := tensors.get(name, stored)).key != stored.key:
            raise DgpoError(f"the weights hold both {other.key} and {stored.key}; save the experts in one form only")
        tensors[name] = stored
    if missing := [name for name in expected if name not in tensors and name != "score.bias"]:
        tie = 'if the head is the embedding, write "tie_word_embeddings": true in config.json'
        remedy = tie if missing == [head] else f"copy all of the model's files again, or {MISMATCH}"
        more = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
        raise DgpoError(f"the weights lack {missing[0]}{more}; {remedy}")
    if shape.tied and head in tensors and not tensors[head][:64].equal(tensors[embedding][:64]):
        raise DgpoError(f'{head} differs from the embedding; write "tie_word_embeddings": false in config.json')
    return tensors
