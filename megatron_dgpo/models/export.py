"""Write a stream of tensors as a Hugging Face folder."""

import json
import math
import shutil
from collections.abc import Iterable
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import Tensor

from megatron_dgpo.models.folder import COMPANIONS, INDEX, WEIGHTS, ModelFolder
from megatron_dgpo.models.weight_map import hf_shapes

SHARD_BYTES = 4 * 10**9


def write_folder(
    tensors: Iterable[tuple[str, Tensor]], source: ModelFolder, dtype: str, target: Path, shard_bytes: int = SHARD_BYTES
) -> None:
    """`tensors` come in the weight map's order. One shard is in memory at a time; `target` appears only when whole."""
    partial = target.with_name(f".{target.name}.partial")
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(parents=True)
    sizes = {name: math.prod(size) * getattr(torch, dtype).itemsize for name, size in hf_shapes(source.shape).items()}
    file_of = _assign_files(sizes, shard_bytes)
    last_of = {file: name for name, file in file_of.items()}

    config = {key: value for key, value in source.config.items() if key != "auto_map"}  # no remote code is carried
    config |= dict.fromkeys([key for key in ("dtype", "torch_dtype") if key in config] or ["dtype"], dtype)
    (partial / "config.json").write_text(json.dumps(config, indent=2) + "\n")
    for name in COMPANIONS:
        if (source.path / name).exists():
            shutil.copyfile(source.path / name, partial / name)
    if len(last_of) > 1:
        index = {"metadata": {"total_size": sum(sizes.values())}, "weight_map": file_of}
        (partial / INDEX).write_text(json.dumps(index, indent=2) + "\n")

    shard: dict[str, Tensor] = {}
    for name, tensor in tensors:
        shard[name] = tensor.to("cpu", getattr(torch, dtype)).contiguous()
        if last_of[file_of[name]] == name:
            save_file(shard, partial / file_of[name], metadata={"format": "pt"})
            shutil.copymode(partial / "config.json", partial / file_of[name])  # safetensors ignores the umask
            shard = {}
    replaced = target.with_name(f".{target.name}.replaced")
    shutil.rmtree(replaced, ignore_errors=True)
    if target.exists():
        target.rename(replaced)
    partial.rename(target)
    shutil.rmtree(replaced, ignore_errors=True)


def _assign_files(sizes: dict[str, int], shard_bytes: int) -> dict[str, str]:
    numbers, count, used = {}, 1, 0
    for name, size in sizes.items():
        if used and used + size > shard_bytes:
            count, used = count + 1, 0
        numbers[name] = count
        used += size
    return {name: WEIGHTS if count == 1 else f"model-{n:05}-of-{count:05}.safetensors" for name, n in numbers.items()}
