"""Writes a stream of tensors as a Hugging Face folder."""

import json
import shutil
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import Tensor

from megatron_dgpo.checkpoints.publish import atomic_folder
from megatron_dgpo.models.files.adapters import MERGED
from megatron_dgpo.models.files.folder import COMPANIONS, ModelFolder
from megatron_dgpo.models.files.merging import Adapter
from megatron_dgpo.models.files.peft_files import ADAPTER, write_peft
from megatron_dgpo.models.files.safetensor_files import INDEX, WEIGHTS
from megatron_dgpo.models.files.weight_map import parameter_count
from megatron_dgpo.runtime.jsonl import read_json
from megatron_dgpo.runtime.writing import check_claim


def write_folder(
    tensors: Iterable[tuple[str, Tensor]],
    source: ModelFolder,
    target: Path,
    dtype: str | None = None,
    shard_bytes: int | None = None,
    texts: Mapping[str, str] | None = None,
    adapter: Adapter | None = None,
) -> None:
    """Writes the tensors to `target`, with one shard in memory at a time. Without `dtype`, they keep their types.

    `texts` maps the names of extra files to their content. An `adapter` must already be merged into the tensors, and
    a copy of it is written to a subfolder.
    """
    # A shard is about an eighth of the model in bf16, so that memory use stays well below the model's size.
    limit = shard_bytes or min(4 * 10**9, max(10**8, parameter_count(source.shape) // 4))
    with atomic_folder(target) as partial:
        if adapter:
            write_peft(adapter, partial / ADAPTER)
            source = replace(source, config=source.config | {MERGED: ADAPTER})
        write_companions(source, partial, dtype)
        for name, text in (texts or {}).items():
            (partial / name).write_text(text)
        shards: list[dict[str, int]] = []
        held: dict[str, Tensor] = {}

        def flush() -> None:
            check_claim(target)
            save_file(held, partial / str(len(shards)), metadata={"format": "pt"})
            shards.append({name: tensor.nbytes for name, tensor in held.items()})
            held.clear()

        for name, tensor in tensors:
            tensor = tensor.to("cpu", getattr(torch, dtype) if dtype else tensor.dtype).contiguous()
            if held and tensor.nbytes + sum(other.nbytes for other in held.values()) > limit:
                flush()
            held[name] = tensor
        flush()
        _name_shards(partial, shards)


def _name_shards(folder: Path, shards: list[dict[str, int]]) -> None:
    count = len(shards)
    files = [WEIGHTS if count == 1 else f"model-{n + 1:05}-of-{count:05}.safetensors" for n in range(count)]
    for number, file in enumerate(files):  # safetensors ignores the umask, so each file gets config.json's mode.
        (folder / str(number)).rename(folder / file)
        shutil.copymode(folder / "config.json", folder / file)
    if count > 1:
        index = {
            "metadata": {"total_size": sum(size for shard in shards for size in shard.values())},
            "weight_map": {name: file for shard, file in zip(shards, files, strict=True) for name in shard},
        }
        (folder / INDEX).write_text(json.dumps(index, indent=2) + "\n")


def write_companions(source: ModelFolder, folder: Path, dtype: str | None) -> None:
    """Writes config.json, the tokenizer, the chat template and the generation settings."""
    config = {key: value for key, value in source.config.items() if key != "auto_map"}  # Remote code is not copied.
    if dtype:
        config |= dict.fromkeys([key for key in ("dtype", "torch_dtype") if key in config] or ["dtype"], dtype)
    (folder / "config.json").write_text(json.dumps(config, indent=2) + "\n")
    for name in COMPANIONS:
        if (source.path / name).exists():
            shutil.copyfile(source.path / name, folder / name)
    if source.chat_template is not None:
        (folder / "chat_template.jinja").write_text(source.chat_template, encoding="utf-8")
        # Some servers would prefer the model's earlier template, if they found it in one of these files.
        (folder / "chat_template.json").unlink(missing_ok=True)
        path = folder / "tokenizer_config.json"
        tokenizer = read_json(path) if path.exists() else {}
        if tokenizer.pop("chat_template", None):
            path.write_text(json.dumps(tokenizer, indent=2) + "\n")
    if source.stop_ids:
        path, special = folder / "generation_config.json", ("bos_token_id", "eos_token_id", "pad_token_id")
        settings = read_json(path) if path.exists() else {key: config[key] for key in special if key in config}
        named = settings.get("eos_token_id")
        if set(named if isinstance(named, list) else [named]) != set(source.stop_ids):
            settings.pop("_from_model_config", None)  # With this key, transformers may prefer config.json.
            path.write_text(json.dumps(settings | {"eos_token_id": list(source.stop_ids)}, indent=2) + "\n")
