"""Find a model, in Hugging Face's format or Megatron's, and check it from its headers, without reading a weight."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from megatron_dgpo.checkpoints.manifest import MANIFEST
from megatron_dgpo.checkpoints.store import CheckpointStore
from megatron_dgpo.config.schema import ParallelConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.jsonl import read_json
from megatron_dgpo.model_files.megatron_files import MegatronFiles
from megatron_dgpo.model_files.safetensor_files import INDEX, WEIGHTS, SafetensorFiles
from megatron_dgpo.model_files.shape import ModelShape, read_shape
from megatron_dgpo.model_files.weight_map import hf_shapes, weight_map

# What an export carries over beside the weights and config.json.
COMPANIONS = (
    "generation_config.json",
    "tokenizer.json",
    "tokenizer.model",
    "tokenizer_config.json",
    "vocab.json",
    "merges.txt",
    "added_tokens.json",
    "special_tokens_map.json",
    "chat_template.jinja",
    "chat_template.json",
)


@dataclass(frozen=True)
class ModelFolder:
    path: Path
    config: dict[str, Any]
    """config.json, with any override applied."""
    shape: ModelShape
    files: SafetensorFiles | MegatronFiles
    stop_ids: tuple[int, ...] = ()
    """Those that training used, for its exports."""

    @property
    def in_bfloat16(self) -> bool:
        return self.files.dtype(next(iter(hf_shapes(self.shape)))) == torch.bfloat16

    def read(self, name: str) -> Any:
        """A lazy tensor, by its Hugging Face name: slicing it reads only that part."""
        return self.files.read(name)

    @cached_property
    def identity(self) -> str:
        """Quick, so it reads only the start of some tensors: any training changes those. The format plays no part."""
        digest, ends = hashlib.sha256(repr(replace(self.shape, max_positions=0)).encode()), (0, self.shape.layers - 1)
        for entry in weight_map(self.shape):
            for name in entry.sources if entry.layer in ends or entry.split is None else ():
                digest.update(self.read(name)[:256].float().numpy().tobytes())
        return digest.hexdigest()

    def weights(self) -> Iterator[tuple[str, Tensor]]:
        return ((name, self.read(name)[:]) for name in hf_shapes(self.shape))


def open_model(source: str, parallel: ParallelConfig | None = None, max_positions: int | None = None) -> ModelFolder:
    """`source` is a folder or a hub id. Weights are downloaded only once the architecture and layout have passed."""
    config, shape = read_architecture(source, max_positions)
    with blaming(source):
        if parallel:
            shape.check_layout(parallel.tensor, parallel.pipeline, parallel.chunks)
        path = fetch(source, ["config.json", "model*.safetensors", INDEX, *COMPANIONS])
        converted = (path / MANIFEST).exists() and not any((path / name).exists() for name in (WEIGHTS, INDEX))
        return ModelFolder(path, config, shape, (MegatronFiles if converted else SafetensorFiles)(path, shape))


def read_architecture(source: str, max_positions: int | None = None) -> tuple[dict[str, Any], ModelShape]:
    """From config.json alone."""
    with blaming(source):
        config = read_json(fetch(source, ["config.json"]) / "config.json")
        if max_positions:
            config["max_position_embeddings"] = max_positions
        return config, read_shape(config)


def tokenizer_folder(source: str) -> Path:
    with blaming(source):
        return fetch(source, ["config.json", *COMPANIONS])


def newest_policy(source: str, note: Callable[[str], None]) -> str:
    """A run's folder stands for its newest checkpoint, or its export if they are gone. Any other source is itself."""
    folder = Path(source).expanduser()
    if not (folder / "resolved_config.yaml").exists():
        return source
    if checkpoint := CheckpointStore(folder).latest(note):
        return str(checkpoint.path)
    if not (folder / "hf").exists():
        raise DgpoError(f"the run in {source} has not saved a checkpoint yet")
    note(f"warning: the run in {source} has no checkpoint left, so its export is read, which has no checksums")
    return str(folder / "hf")


@contextmanager
def blaming(source: str) -> Iterator[None]:
    try:
        yield
    except DgpoError as error:
        raise DgpoError(f"model {source}: {error}") from None


def fetch(source: str, patterns: list[str]) -> Path:
    path = Path(source).expanduser()
    if path.is_dir():
        return path
    if path.exists() or source.startswith(("/", ".", "~")) or source.count("/") > 1:
        raise DgpoError("there is no such folder")
    from huggingface_hub import snapshot_download

    try:
        return Path(snapshot_download(source, allow_patterns=patterns))
    except Exception as error:  # the hub's errors share no narrower base
        reason = str(error).strip().partition("\n")[0]
        raise DgpoError(f"there is no such folder, and the Hugging Face hub did not supply it: {reason}") from None
