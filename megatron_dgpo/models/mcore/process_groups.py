"""Creates Megatron's process groups for one layout."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace

import torch
import torch.distributed as dist
from megatron.core import parallel_state, tensor_parallel
from torch import Tensor

from megatron_dgpo.config.layout import Layout
from megatron_dgpo.config.schema import ParallelConfig
from megatron_dgpo.models.batching.microbatch import BatchLayout
from megatron_dgpo.models.mcore.cpu import shared_process_groups


@dataclass(frozen=True)
class ProcessGroups:
    tensor: dist.ProcessGroup
    pipeline: dist.ProcessGroup
    context: dist.ProcessGroup
    data: dist.ProcessGroup
    expert: dist.ProcessGroup
    _copies: dist.ProcessGroup
    _expert_copies: dist.ProcessGroup
    device: torch.device
    sequence_parallel: bool
    chunks: int
    """This is the number of virtual pipeline stages on each rank. Stage s is on pipeline rank s % size."""

    @property
    def first_stage(self) -> bool:
        return self.pipeline.rank() == 0

    @property
    def last_stage(self) -> bool:
        return self.pipeline.rank() == self.pipeline.size() - 1

    @property
    def leads(self) -> bool:
        """Returns whether this is tensor- and context-parallel rank 0. The others have the same token statistics."""
        return self.tensor.rank() == self.context.rank() == 0

    @property
    def stages(self) -> int:
        return self.pipeline.size() * self.chunks

    @property
    def layout(self) -> Layout:
        tensor, pipeline, data = self.tensor.size(), self.pipeline.size(), self.data.size()
        return Layout(tensor, pipeline, data, self.chunks, self.context.size(), self.expert.size())

    @property
    def sequence_parts(self) -> int:
        """Returns the number of equal parts into which sequence parallelism cuts a micro-batch."""
        return self.tensor.size() if self.sequence_parallel else 1

    @property
    def batch_layout(self) -> BatchLayout:
        layout, data, context = self.layout, self.data, self.context
        multiple = replace(layout, tensor=self.sequence_parts).token_multiple
        return BatchLayout(
            data.rank(), data.size(), multiple, self.device, context.rank(), context.size(), layout.lockstep
        )

    def copies(self, parameter: Tensor) -> dist.ProcessGroup:
        """Returns the process group that replicates `parameter`, sums its gradient and shards its optimizer state."""
        return self._copies if getattr(parameter, "allreduce", True) else self._expert_copies


@contextmanager
def init_process_groups(parallel: ParallelConfig, device: torch.device, seed: int) -> Iterator[ProcessGroups]:
    with shared_process_groups() if device.type == "cpu" else nullcontext():
        parallel_state.initialize_model_parallel(
            parallel.tensor,
            parallel.pipeline,
            parallel.chunks if parallel.chunks > 1 else None,
            context_parallel_size=parallel.context,
            expert_model_parallel_size=parallel.expert,
            expert_tensor_parallel_size=1,
            distributed_timeout_minutes=parallel.timeout_minutes,
            create_gloo_process_groups=False,  # Only the optimizer's own checkpoint code uses them.
        )
    tensor_parallel.model_parallel_cuda_manual_seed(seed)  # Initialisation and recomputation need the RNG tracker.
    pg = ProcessGroups(
        tensor=parallel_state.get_tensor_model_parallel_group(),
        pipeline=parallel_state.get_pipeline_model_parallel_group(),
        context=parallel_state.get_context_parallel_group(),
        data=parallel_state.get_data_parallel_group(),
        expert=parallel_state.get_expert_model_parallel_group(),
        _copies=parallel_state.get_data_parallel_group(with_context_parallel=True),
        _expert_copies=parallel_state.get_expert_data_parallel_group(),
        device=device,
        sequence_parallel=parallel.sequence and parallel.tensor > 1,
        chunks=parallel.chunks,
    )
    _warm_up(pg)
    yield pg
    # This is skipped on failure, because other ranks may be in a collective and the process is about to end.
    parallel_state.destroy_model_parallel()


def _warm_up(pg: ProcessGroups) -> None:
    """Makes NCCL and cuBLAS allocate their memory now, while the GPU is empty.

    Both do so at their first use, outside torch's allocator, and fail if its cache has filled the GPU by then. NCCL
    also needs every rank in a process group's first call, but the pipeline's first call involves only two stages.
    """
    megatron_pgs = (
        parallel_state.get_embedding_group(check_initialized=False),  # It has only the first and last stages.
        parallel_state.get_intra_distributed_optimizer_instance_group(),  # The gradient norm uses it.
        parallel_state.get_expert_tensor_and_model_parallel_group(),
    )
    ours = (group for group in vars(pg).values() if isinstance(group, dist.ProcessGroup))
    for group in (dist.group.WORLD, *ours, *megatron_pgs):
        if isinstance(group, dist.ProcessGroup):
            dist.all_reduce(torch.zeros(1, device=pg.device), group=group)
    if pg.device.type == "cuda":  # The backward pass has its own thread, and so its own cuBLAS handle.
        matrix = torch.ones(8, 8, device=pg.device, requires_grad=True)
        torch.nn.functional.linear(matrix, matrix, matrix[0]).sum().backward()
