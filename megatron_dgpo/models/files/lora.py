"""Gives a model the LoRA adapter that the settings ask for: a new one, PEFT's, or a checkpoint's."""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from megatron_dgpo.checkpoints.manifest import MANIFEST
from megatron_dgpo.config.lora import ATTENTION, PROJECTIONS, LoraConfig
from megatron_dgpo.config.schema import Config, TrainConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files import peft_files
from megatron_dgpo.models.files.folder import ModelFolder, fetch_files
from megatron_dgpo.models.files.megatron_files import checkpoint_adapter
from megatron_dgpo.models.files.merging import Adapter, LazyTensors
from megatron_dgpo.models.files.shape import Lora, ModelShape
from megatron_dgpo.models.files.weight_map import adapter_shapes, parameter_count


def with_adapter(base: ModelFolder, adapter: Adapter, source: str) -> ModelFolder:
    """Returns `base` with the adapter. `source` is the base's folder or hub id, for checkpoints and exports."""
    place = Path(source).expanduser()
    adapter = replace(
        adapter, base=str(place.resolve()) if place.is_dir() else source, base_identity=base.base_identity
    )
    return replace(base, shape=replace(base.shape, lora=adapter.lora), adapter=adapter)


def starting_adapter(
    settings: LoraConfig, shape: ModelShape, seed: int, base: ModelFolder | None = None
) -> Adapter | None:
    """Returns the adapter that training starts from, or None without LoRA.

    If `base` is given, an adapter that records other base weights is refused.
    """
    if settings.path:
        try:
            return _stored_adapter(settings, shape, base)
        except DgpoError as error:
            raise DgpoError(f"lora.path {settings.path}: {error}") from None
    if not settings.rank:
        return None
    lora = Lora(settings.rank, float(settings.alpha or settings.rank), tuple(settings.targets))
    return new_adapter(lora, shape, seed)


def new_adapter(lora: Lora, shape: ModelShape, seed: int) -> Adapter:
    if not (targets := _supported_targets(lora.targets, shape)):
        raise DgpoError(
            f"a mixture of experts is adapted only on its attention; add one of {ATTENTION} to lora.targets"
        )
    lora = replace(lora, targets=targets)
    shapes = adapter_shapes(replace(shape, lora=lora))
    return Adapter(lora, LazyTensors(shapes, partial(_new_matrix, shapes, seed)))


def _supported_targets(targets: Sequence[str], shape: ModelShape) -> tuple[str, ...]:
    """Returns the targets in their usual order. In a mixture of experts, only the attention's are kept."""
    return tuple(name for name in (ATTENTION if shape.experts else PROJECTIONS) if name in targets)


def adapted_shapes(
    config: Config, policy: ModelShape, critic: ModelShape | None = None
) -> tuple[ModelShape, ModelShape | None]:
    """Returns the shapes with the adapters that the run would give them."""
    if not (adapter := starting_adapter(config.lora, policy, 0)):
        return policy, critic
    if critic:
        critic = replace(critic, lora=new_adapter(adapter.lora, critic, 0).lora)
    return replace(policy, lora=adapter.lora), critic


def lora_notes(config: Config, shape: ModelShape, start: Adapter) -> Iterator[str]:
    count = sum(map(math.prod, adapter_shapes(shape).values()))
    yield f"LoRA with {shape.lora}: {count:,} parameters are trained, beside {parameter_count(shape):,} frozen ones"
    if shape.experts:
        yield "a mixture of experts gets adapters only on its attention, so its experts and routers stay as they are"
    if config.lora.path and config.shares_reference and config.algorithm.spec.needs_reference:
        yield "the reference starts as the base model, without the adapter of lora.path"
    if start.base and not start.base_identity and Path(start.base).name != Path(config.model.path).name:
        yield f"warning: lora.path says that its base is {start.base}; check that model.path is the same model"
    if config.train.lr == TrainConfig().lr:
        yield f"warning: train.lr is {config.train.lr:g}, which suits full training; LoRA usually needs ten times that"


def _new_matrix(shapes: Mapping[str, tuple[int, ...]], seed: int, name: str) -> Tensor:
    """Initialises A and B as PEFT does. A matrix depends only on its name and the seed, and not on the layout."""
    if name.endswith("lora_B.weight"):
        return torch.zeros(shapes[name])
    generator = torch.Generator().manual_seed(zlib.crc32(f"{seed} {name}".encode()))
    return (2 * torch.rand(shapes[name], generator=generator) - 1) / shapes[name][1] ** 0.5


def _stored_adapter(settings: LoraConfig, shape: ModelShape, base: ModelFolder | None) -> Adapter:
    files = [peft_files.CONFIG, peft_files.WEIGHTS]
    folder = fetch_files(str(settings.path), files, lambda copy: all((copy / name).exists() for name in files))
    if (folder / MANIFEST).exists():
        if not (adapter := checkpoint_adapter(folder, shape)):
            raise DgpoError("this checkpoint holds a whole model and no adapter; give it as model.path")
    else:
        adapter = peft_files.read_peft(folder, shape)
    if base and adapter.base_identity not in ("", base.base_identity):
        raise DgpoError(f"it was trained on {adapter.base}, and model.path has other weights")
    lora = adapter.lora
    other_targets = settings.has_own_targets and _supported_targets(settings.targets, shape) != lora.targets
    if settings.rank not in (None, lora.rank) or settings.alpha not in (None, lora.alpha) or other_targets:
        raise DgpoError(f"it has {lora}, which the other lora settings contradict; unset them")
    return adapter
