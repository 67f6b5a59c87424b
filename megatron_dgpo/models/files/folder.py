"""Finds a model in either format, and checks it from its headers without reading any weights."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from megatron_dgpo.checkpoints.manifest import MANIFEST, read_manifest
from megatron_dgpo.checkpoints.store import CheckpointStore
from megatron_dgpo.config.schema import Config, ModelConfig, ParallelConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.adapters import ADAPTER_CONFIGS, MERGED, check_no_adapter
from megatron_dgpo.models.files.families import read_shape
from megatron_dgpo.models.files.megatron_files import MegatronFiles, checkpoint_adapter
from megatron_dgpo.models.files.merging import Adapter, MergedFiles
from megatron_dgpo.models.files.safetensor_files import INDEX, WEIGHTS, SafetensorFiles
from megatron_dgpo.models.files.shape import ModelShape
from megatron_dgpo.models.files.weight_map import Entry, adapter_map, hf_shapes, weight_map
from megatron_dgpo.models.files.yarn import rope_key, with_one_rope_block, with_yarn
from megatron_dgpo.runtime.hub import HUB
from megatron_dgpo.runtime.jsonl import read_json

# An export copies these files, in addition to the weights and config.json.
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
    """This is config.json, with the run's overrides applied."""
    shape: ModelShape
    files: SafetensorFiles | MegatronFiles | MergedFiles
    stop_ids: tuple[int, ...] = ()
    """Training used these stop tokens, and exports record them."""
    chat_template: str | None = None
    """Training used this template instead of the folder's own, and exports carry it."""
    adapter: Adapter | None = None
    """If the shape has LoRA, training starts from this adapter."""

    @property
    def in_bfloat16(self) -> bool:
        return self.files.dtype(next(iter(hf_shapes(self.shape)))) == torch.bfloat16

    def read(self, name: str) -> Any:
        """Returns a lazy tensor by its Hugging Face name. Slicing it reads only that slice."""
        return self.adapter.tensors[name] if self.adapter and name in self.adapter.tensors else self.files.read(name)

    @cached_property
    def identity(self) -> str:
        """Hashes the first rows of some tensors, which any training changes. The file format does not matter."""
        adapter = (entry for entry in adapter_map(self.shape) if entry.key.endswith("B"))  # a new A depends on the seed
        return self._digest(self.shape.signature, [*weight_map(self.shape), *adapter])

    @cached_property
    def base_identity(self) -> str:
        """Hashes the weights as `identity` does, but leaves out the adapter and the shape with its rotary scaling."""
        return self._digest("", weight_map(self.shape))

    def _digest(self, start: str, entries: Sequence[Entry]) -> str:
        digest, ends = hashlib.sha256(start.encode()), (0, self.shape.layers - 1)
        for entry in entries:
            if entry.layer in ends or (entry.partition_dim is None and entry.expert is None):
                for name in entry.sources:
                    digest.update(self.read(name)[:256].float().numpy().tobytes())
        return digest.hexdigest()

    def weights(self) -> Iterator[tuple[str, Tensor]]:
        return ((name, self.read(name)[:]) for name in hf_shapes(self.shape))


def open_model(source: str, parallel: ParallelConfig | None = None, settings: ModelConfig | None = None) -> ModelFolder:
    """Opens a folder or a hub id. Weights are downloaded only after the architecture and layout are accepted."""
    _, shape = read_architecture(source, settings)
    with errors_name_model(source):
        if parallel:
            shape.check_layout(parallel)
        path = fetch(source, COMPANIONS, weights=True)
        # If the download failed, these are the weights of an older revision, which has its own config.json.
        config, shape = with_positions(read_config(path), settings)
        if parallel:
            shape.check_layout(parallel)
        converted = (path / MANIFEST).exists() and not any((path / name).exists() for name in (WEIGHTS, INDEX))
        if converted and (adapter := checkpoint_adapter(path, shape)):
            return ModelFolder(path, config, shape, _with_its_base(path, adapter, settings))
        return ModelFolder(path, config, shape, (MegatronFiles if converted else SafetensorFiles)(path, shape))


def _with_its_base(checkpoint: Path, adapter: Adapter, settings: ModelConfig | None) -> MergedFiles:
    """Returns the base model with the adapter merged in. It tries the recorded path, then old and new model.path."""
    trained = read_manifest(checkpoint).state["config"]["model"]
    sources, faults = [adapter.base, trained["path"]], []
    if settings:
        sources.append(settings.path)
    for source in dict.fromkeys(sources):
        if Path(source).expanduser().resolve() == checkpoint.resolve():
            continue
        try:
            base = open_model(source)
            if base.base_identity == adapter.base_identity:
                dtype = getattr(torch, settings.dtype if settings else trained["dtype"])
                return MergedFiles(base.files, adapter, dtype)
            faults.append(f"{source} has other weights now")
        except DgpoError as error:
            faults.append(str(error))
    raise DgpoError(f"it holds only a LoRA adapter, so restore its base model {adapter.base} ({'; '.join(faults[:1])})")


def read_architecture(source: str, settings: ModelConfig | None = None) -> tuple[dict[str, Any], ModelShape]:
    """Returns the model's config.json and its shape, without downloading any weights."""
    with errors_name_model(source):
        return with_positions(read_config(fetch(source)), settings)


def reference_shape(config: Config, policy: ModelShape) -> ModelShape:
    """Returns the shape of model.reference_path if the run uses that model, or else the policy's without LoRA."""
    path = config.model.reference_path if config.algorithm.spec.needs_reference else None
    return read_architecture(path, config.model)[1] if path else policy.base


def read_config(folder: Path) -> dict[str, Any]:
    path = folder / "config.json"
    if not path.exists():
        check_no_adapter(folder)
    config = read_json(path)
    merged = config.pop(MERGED, None)
    check_no_adapter(folder, merged)
    return config


def with_positions(config: dict[str, Any], settings: ModelConfig | None) -> tuple[dict[str, Any], ModelShape]:
    """Applies `model.yarn` and `model.max_positions` to a config.json. Returns it with the model's dimensions."""
    config = with_one_rope_block(config)
    if settings and settings.yarn:
        config = with_yarn(config, settings.yarn, read_shape(config).max_positions)
    shape = read_shape(config)
    if shape.yarn:  # vLLM needs the original length, and would use it as the limit unless both lengths are set.
        key = rope_key(config)
        rope = config[key] | {"original_max_position_embeddings": shape.yarn.original_positions}
        config = config | {key: rope, "max_position_embeddings": shape.max_positions}
    if not (positions := settings and settings.max_positions):
        return config, shape
    if shape.yarn and positions > shape.max_positions:
        raise DgpoError(
            f"model.max_positions is {positions}, but its YaRN ends at {shape.max_positions}; raise model.yarn.factor"
        )
    return config | {"max_position_embeddings": positions}, replace(shape, max_positions=positions)


def tokenizer_folder(source: str) -> Path:
    with errors_name_model(source):
        return fetch(source, COMPANIONS)


def newest_policy(source: str, note: Callable[[str], None]) -> str:
    """Returns the path of a run's newest checkpoint, or else of its export. Any other source is returned as it is."""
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
def errors_name_model(source: str) -> Iterator[None]:
    try:
        yield
    except DgpoError as error:
        raise DgpoError(f"model {source}: {error}") from None


def fetch(source: str, companions: Sequence[str] = (), weights: bool = False) -> Path:
    """Returns the model's folder. For a hub id, only config.json and the files that are asked for are downloaded."""
    patterns = ["config.json", *ADAPTER_CONFIGS, *companions]
    if weights:
        patterns += ["model*.safetensors", INDEX]
    return fetch_files(source, patterns, lambda copy: not weights or _has_weights(copy), preview=not weights)


def fetch_files(source: str, patterns: list[str], is_complete: Callable[[Path], bool], preview: bool = False) -> Path:
    path = Path(source).expanduser()
    if path.is_dir():
        return path
    if path.exists() or source.startswith(("/", ".", "~")) or source.count("/") > 1:
        raise DgpoError("there is no such folder")
    try:
        return HUB.fetch(source, "model", patterns, is_complete, preview=preview)
    except DgpoError as error:
        raise DgpoError(f"there is no such folder, and {error}") from None


def _has_weights(folder: Path) -> bool:
    if (folder / WEIGHTS).exists() or not (folder / INDEX).exists():
        return (folder / WEIGHTS).exists()
    return all((folder / name).exists() for name in read_json(folder / INDEX).get("weight_map", {}).values())
