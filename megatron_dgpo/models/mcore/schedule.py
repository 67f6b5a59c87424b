"""Runs micro-batches through Megatron's pipeline schedule."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from megatron.core.pipeline_parallel import get_forward_backward_func
from megatron.core.pipeline_parallel.p2p_communication import P2PCommunicator
from megatron.core.process_groups_config import ProcessGroupCollection
from megatron.core.tensor_parallel import gather_from_sequence_parallel_region
from torch import Tensor, nn

from megatron_dgpo.models.batching.microbatch import MicroBatch
from megatron_dgpo.models.mcore.memory import keep_headroom
from megatron_dgpo.models.mcore.process_groups import ProcessGroups
from megatron_dgpo.runtime.heartbeat import HEARTBEAT


class _KnownShapes(P2PCommunicator):
    """Computes the shapes of tensors passed between pipeline stages, so that Megatron need not send them."""

    def __init__(self, config: Any, batches: Sequence[MicroBatch], pg: ProcessGroups) -> None:
        super().__init__(pg.pipeline, config)
        shapes = [[len(batch.input_ids) // pg.sequence_parts, 1, config.hidden_size] for batch in batches]
        size = pg.pipeline.size()

        def arrivals(receiving_chunks: int) -> Iterator[list[int]]:
            """Yields the shapes of the tensors that this stage receives, in the order in which they arrive.

            The schedule takes as many micro-batches as there are stages, and runs them through every model chunk.
            """
            for first in range(0, len(shapes), size):
                yield from shapes[first : first + size] * receiving_chunks

        self.inputs = arrivals(pg.chunks - 1 if pg.first_stage else pg.chunks)
        self.gradients = arrivals(pg.chunks - 1 if pg.last_stage else pg.chunks)

    def _communicate_shapes(self, _to_next: Any, _to_previous: Any, from_previous: bool, from_next: bool) -> Any:
        return next(self.inputs) if from_previous else None, next(self.gradients) if from_next else None


def run_pipeline(
    chunks: Sequence[nn.Module],
    batches: Sequence[MicroBatch],
    finish: Callable[[MicroBatch, Tensor], Tensor | None],
    pg: ProcessGroups,
    *,
    backward: bool,
) -> None:
    """Runs the batches. The last stage calls `finish(batch, hidden)`, which must return the loss if `backward` is set.

    `hidden` is [input, 1, width], or this rank's part of the first dimension under sequence parallelism.
    """

    def forward_step(remaining: Iterator[MicroBatch], module: nn.Module) -> tuple[Tensor, Callable[..., Any]]:
        batch = next(remaining)
        HEARTBEAT.beat()

        def last_stage(hidden: Tensor, non_loss_data: bool = False) -> Any:
            loss = finish(batch, hidden)
            return None if non_loss_data else (loss, torch.zeros((), dtype=torch.int), {})

        return module(batch), last_stage

    options = {}
    if pg.pipeline.size() > 1:
        options["p2p_communicator"] = _KnownShapes(chunks[0].config, batches, pg)
        options["pg_collection"] = ProcessGroupCollection.use_mpu_process_groups()
    with torch.set_grad_enabled(backward):
        get_forward_backward_func()(
            forward_step_func=forward_step,
            data_iterator=[iter(batches) for _ in chunks],
            model=list(chunks),
            num_microbatches=len(batches),
            seq_length=max(len(batch.input_ids) for batch in batches),  # Megatron ignores this, since lengths vary.
            micro_batch_size=1,
            forward_only=not backward,
            collect_non_loss_data=not backward,
            **options,
        )
    keep_headroom(pg.device)


def response_states(hidden: Tensor, batch: MicroBatch, pg: ProcessGroups) -> Tensor:
    """Selects the hidden states that predict this rank's response tokens. The result is [local tokens, width]."""
    if pg.sequence_parallel:
        # The head sums its gradient over the tensor-parallel ranks, so each keeps its own part in the backward pass.
        hidden = gather_from_sequence_parallel_region(hidden, tensor_parallel_output_grad=False, group=pg.tensor)
    return hidden.squeeze(1).index_select(0, batch.positions)


def whole_responses(columns: Sequence[Tensor], batch: MicroBatch, pg: ProcessGroups) -> Sequence[Tensor]:
    """Gathers each column, [local tokens], over the context-parallel ranks. Only the local tokens have gradients."""
    if pg.context.size() == 1:
        return columns
    local = torch.stack([column.detach() for column in columns])
    whole = local.new_zeros(len(columns), len(batch.targets)).index_copy_(1, batch.own, local)
    if len(batch.targets):
        torch.distributed.all_reduce(whole, group=pg.context)
    return [row.index_copy(0, batch.own, column) for row, column in zip(whole, columns, strict=True)]
