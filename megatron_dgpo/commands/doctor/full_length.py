"""Runs micro-batches of the run's full size through a few layers of its real width and its whole vocabulary.

The tiny model's short sequences would pass with an attention kernel whose memory is quadratic.
"""

import gc
import math
import socket
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from megatron_dgpo.algorithm.head.stats import HeadStats
from megatron_dgpo.algorithm.head.tiles import device_kind
from megatron_dgpo.commands.doctor.peak import peak_bytes
from megatron_dgpo.config.schema import Config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.batching.microbatch import MicroBatch, make_microbatch
from megatron_dgpo.models.files.folder import ModelFolder, reference_shape
from megatron_dgpo.models.files.shape import ModelShape
from megatron_dgpo.models.files.weight_map import adapter_shapes, hf_shapes, parameter_count
from megatron_dgpo.models.mcore.attention_kernel import attention_kernel
from megatron_dgpo.models.mcore.models import Models, load_models
from megatron_dgpo.models.mcore.process_groups import ProcessGroups
from megatron_dgpo.runtime.world import World
from megatron_dgpo.samples import Sample, Score, WeightedSample
from megatron_dgpo.training.objectives.base import Objective, make_objective
from megatron_dgpo.training.planning.memory import ACTIVATION_MARGIN, Workload, activation_bytes, head_bytes

_LAYERS_PER_STAGE = 2
_CPU_PARAMETERS, _CPU_FLOPS = 10**8, 2e10  # a laptop handles this much in seconds


def check_full_length(run: Config, shape: ModelShape, pg: ProcessGroups, world: World) -> tuple[str, list[str]]:
    """Runs full-size micro-batches through a few layers, and compares their peak memory with the plan's estimate.

    It returns a report and any warnings. Every rank must call it, and `run` must have the layout of `pg`.
    """
    work = few_layers(run, shape, pg)
    shape = work.policy
    if world.device.type == "cpu":
        if max(map(parameter_count, work.shapes)) > _CPU_PARAMETERS:
            return "left out: at this width it needs a GPU", []
        affordable = max(64, int(_CPU_FLOPS / shape.forward_flops(1, 1)) // pg.stages)
        work = work.with_train(max_tokens_per_microbatch=min(run.train.max_tokens_per_microbatch, affordable, 2048))
    lengths = _lengths(work, pg)
    budget, longest = sum(lengths), lengths[0]
    try:
        kernel, measured = _run(work, pg)
    except torch.OutOfMemoryError:
        raise DgpoError(
            f"rank {world.rank} on {socket.gethostname()} ran out of memory with only {shape.layers} layers and a "
            f"sequence of {longest} tokens. The likely cause is a quadratic attention kernel: try "
            "model.layer_spec=torch, and see that nothing else uses the GPU"
        ) from None
    gc.collect()
    torch.cuda.empty_cache()

    layout = pg.layout
    planned = activation_bytes(work, layout, pg.pipeline.rank())
    if pg.last_stage:
        planned += head_bytes(work, layout, device_kind(world.device))
    measured, planned = max(world.gather((measured, planned)), key=lambda pair: pair[0] / pair[1])
    warnings = []
    if kernel.quadratic and world.device.type == "cuda":
        warnings.append(f"{kernel.name} takes memory by the square of the sequence length; try model.layer_spec=torch")
    if measured > (1 + ACTIVATION_MARGIN) * planned and world.device.type == "cuda":
        warnings.append("the plan underestimates memory here, so give train.recompute more layers than it recommends")
    return (
        f"{budget} tokens, in sequences of up to {longest}, through {shape.layers} layers of width {shape.width}: "
        f"{kernel.name}; working memory {measured / 1e9:.3g} GB, {measured / planned:.2f} of the plan's"
    ), warnings


def _run(work: Workload, pg: ProcessGroups) -> tuple[Any, int]:
    models, batches = random_models(work, pg), full_batches(work, pg)
    if models.reference:
        models.reference.forward(batches)
    peak = peak_bytes(partial(backward, models, batches, work.config), pg.device)
    return attention_kernel(models.policy.model.config, pg.device), peak


def few_layers(run: Config, shape: ModelShape, pg: ProcessGroups) -> Workload:
    """Returns the run's workload with only a few of its layers in each pipeline stage."""
    policy, reference = (
        replace(one, layers=min(one.layers, _LAYERS_PER_STAGE * pg.stages))
        for one in (shape, reference_shape(run, shape))
    )
    recompute = run.train.recompute if run.train.recompute in ("none", "full") else 1
    return Workload(run, policy, reference).recomputing(recompute)


def random_models(work: Workload, pg: ProcessGroups) -> Models:
    policy, reference = (
        ModelFolder(Path(), {}, one, cast(Any, _RandomFiles(one))) for one in (work.policy, work.reference)
    )
    return load_models(policy, reference if work.config.algorithm.spec.needs_reference else None, work.config, pg)


def full_batches(work: Workload, pg: ProcessGroups, share: float = 1) -> list[MicroBatch]:
    """Builds enough full micro-batches to fill the pipeline. A sequence has at most `share` of the longest length."""
    lengths = _lengths(work, pg, share)
    ids = np.random.default_rng(0).integers(work.policy.vocab_size, size=max(lengths), dtype=np.int32)
    members = [
        [WeightedSample(Sample(ids[:1], ids[:length], Score(0)), 0, 1 / sum(lengths))] for length in lengths if length
    ]
    return [make_microbatch(members, pg.batch_layout) for _ in range(pg.pipeline.size() * min(2, pg.chunks))]


def _lengths(work: Workload, pg: ProcessGroups, share: float = 1) -> list[int]:
    budget, multiple = work.config.train.max_tokens_per_microbatch, pg.batch_layout.token_multiple
    budget -= budget % multiple
    longest = min(math.ceil(share * work.longest / multiple) * multiple, budget)
    return [longest] * (budget // longest) + [budget % longest]


def backward(models: Models, batches: list[MicroBatch], config: Config) -> None:
    """Runs forward and backward with a dummy loss. It uses the real loss's head outputs, to take as much memory."""
    spec = config.algorithm.spec
    wanted = (Objective(config, models) if spec.uses_reward else make_objective(config, models)).head_gradients
    terms = wanted.linear or dict.fromkeys(["logprob", *wanted.names], 1.0)

    def loss(batch: MicroBatch, stats: HeadStats) -> Tensor:
        return torch.stack([(batch.loss_weight * x * getattr(stats, name)).sum() for name, x in terms.items()]).sum()

    models.policy.backward(batches, models.reference, loss, wanted)


class _RandomFiles:
    """Stands in for weight files. Each tensor repeats one random row, so nothing of a real model's size is stored."""

    def __init__(self, shape: ModelShape) -> None:
        self.shapes = hf_shapes(shape) | adapter_shapes(shape)
        self.mixture = bool(shape.experts)

    def dtype(self, name: str) -> torch.dtype:
        return torch.bfloat16

    def read(self, name: str) -> Tensor:
        size = self.shapes[name]
        if name.endswith(("mlp.gate.weight", "embed_tokens.weight")) and self.mixture:  # else all tokens share a route
            rows = torch.randn(min(size[0], 1024), size[1], generator=torch.Generator().manual_seed(0)).bfloat16()
            return rows.repeat(-(-size[0] // len(rows)), 1)[: size[0]] / size[1] ** 0.5
        return (torch.randn(size[-1], generator=torch.Generator().manual_seed(0)) / size[-1]).bfloat16().expand(size)
