"""Megatron's process groups for one layout."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import torch
import torch.distributed as dist
from megatron.core import parallel_state, tensor_parallel

from megatron_dgpo.batching.batches import Split
from megatron_dgpo.config.schema import ParallelConfig
from megatron_dgpo.engine.cpu import sharing_groups


@dataclass(frozen=True)
class Groups:
    tensor: dist.ProcessGroup
    pipeline: dist.ProcessGroup
    data: dist.ProcessGroup
    device: torch.device
    sequence_parallel: bool
    chunks: int
    """Runs of layers on each rank. Above 1, the ranks take turns: stage s is on pipeline rank s % size."""

    @property
    def first_stage(self) -> bool:
        return self.pipeline.rank() == 0

    @property
    def last_stage(self) -> bool:
        return self.pipeline.rank() == self.pipeline.size() - 1

    @property
    def stages(self) -> int:
        return self.pipeline.size() * self.chunks

    @property
    def token_multiple(self) -> int:
        """Sequence parallelism gives each tensor-parallel rank an equal part of a micro-batch."""
        return self.tensor.size() if self.sequence_parallel else 1

    @property
    def split(self) -> Split:
        return Split(self.data.rank(), self.data.size(), self.token_multiple, self.device)


@contextmanager
def megatron_groups(parallel: ParallelConfig, device: torch.device, seed: int) -> Iterator[Groups]:
    with sharing_groups() if device.type == "cpu" else nullcontext():
        parallel_state.initialize_model_parallel(
            parallel.tensor,
            parallel.pipeline,
            parallel.chunks if parallel.chunks > 1 else None,
            distributed_timeout_minutes=parallel.timeout_minutes,
            create_gloo_process_groups=False,  # only the optimizer's own checkpoints use them
        )
    tensor_parallel.model_parallel_cuda_manual_seed(seed)  # initialisation and recompute insist on the tracker
    groups = Groups(
        tensor=parallel_state.get_tensor_model_parallel_group(),
        pipeline=parallel_state.get_pipeline_model_parallel_group(),
        data=parallel_state.get_data_parallel_group(),
        device=device,
        sequence_parallel=parallel.sequence and parallel.tensor > 1,
        chunks=parallel.chunks,
    )
    # NCCL needs every member in a group's first call, and the schedule's first is between two stages only.
    dist.all_reduce(torch.zeros(1, device=device), group=groups.pipeline)
    yield groups
    # Not on failure: the other ranks may be inside a collective, and the process is about to end.
    parallel_state.destroy_model_parallel()
