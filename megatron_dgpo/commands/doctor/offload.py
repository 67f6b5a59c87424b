"""Checks that offloading the trainer gives a colocated vLLM its memory back, also after updates of varied lengths."""

import gc
import socket
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np
import torch

from megatron_dgpo.commands.doctor.full_length import backward, few_layers, full_batches, random_models
from megatron_dgpo.config.schema import Config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.shape import ModelShape
from megatron_dgpo.models.mcore.models import Models
from megatron_dgpo.models.mcore.process_groups import ProcessGroups
from megatron_dgpo.runtime.world import World
from megatron_dgpo.training.planning.memory import Workload, training_memory

_ROUNDS = 4
_SLACK_BYTES = 10**9  # this much is tolerated even where the weights alone leave vLLM no room, which the plan reports


def check_offload(
    run: Config, shape: ModelShape, pg: ProcessGroups, world: World, wake: Callable[[], AbstractContextManager[None]]
) -> str | None:
    """Checks offloading, on GPUs only. Every rank must call it. `wake` wakes the engine and then lets it sleep."""
    if world.device.type != "cuda" or not run.rollout.engine_spec.offloads_trainer:
        return None
    work, device, place = few_layers(run, shape, pg), world.device, (pg.layout, pg.pipeline.rank())
    small, whole = training_memory(work, *place), training_memory(Workload(work.config, shape, shape), *place)
    models = random_models(work, pg)
    with models.offloaded():
        before, (free, total) = torch.cuda.memory_reserved(device), torch.cuda.mem_get_info(device)
    room = free - (whole["policy"] - small["policy"]) - run.rollout.vllm.memory_fraction * total

    kept = 0.0
    for share in np.geomspace(1, 0.1, _ROUNDS):  # each length makes tables of another size
        _update(models, work, pg, share)
        with models.offloaded():
            kept = max(kept, torch.cuda.memory_reserved(device) - before)
            with wake():
                pass
    if kept >= small["gradients"]:  # this may be the gradient buffer's segment, which grows with the layers
        kept += whole["gradients"] - small["gradients"]
    if kept > max(room, _SLACK_BYTES):
        raise DgpoError(
            f"after an offload, torch keeps about {kept / 1e9:.3g} GB reserved on rank {world.rank} "
            f"({socket.gethostname()}), and vLLM leaves only {max(room, 0) / 1e9:.3g} GB, so it would fail to wake; "
            "lower rollout.vllm.memory_fraction, or use rollout.engine: vllm_server"
        )
    del models
    gc.collect()
    kept, room = max(world.gather((kept, room)))
    return f"after {_ROUNDS} updates and wake-ups, {kept / 1e9:.2f} GB stays reserved; vLLM leaves {room / 1e9:.3g} GB"


def _update(models: Models, work: Workload, pg: ProcessGroups, share: float) -> None:
    batches = full_batches(work, pg, share)
    if models.reference:
        models.reference.forward(batches)
    backward(models, batches, work.config)
    models.policy.step(lr=0)
