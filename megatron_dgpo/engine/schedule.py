"""Run micro-batches through Megatron's pipeline schedule."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from megatron.core.pipeline_parallel import get_forward_backward_func
from megatron.core.tensor_parallel import gather_from_sequence_parallel_region
from torch import Tensor, nn

from megatron_dgpo.engine.groups import Groups
from megatron_dgpo.microbatch import MicroBatch


def run_pipeline(
    chunks: Sequence[nn.Module],
    batches: Sequence[MicroBatch],
    finish: Callable[[MicroBatch, Tensor], Tensor | None],
    *,
    backward: bool,
) -> None:
    """The last stage calls `finish(batch, hidden)` for each batch; with `backward`, that returns the loss to sum.

    `hidden` is [input, 1, width], or this rank's part of the first dimension under sequence parallelism.
    """

    def forward_step(remaining: Iterator[MicroBatch], module: nn.Module) -> tuple[Tensor, Callable[..., Any]]:
        batch = next(remaining)

        def last_stage(hidden: Tensor, non_loss_data: bool = False) -> Any:
            loss = finish(batch, hidden)
            return None if non_loss_data else (loss, torch.zeros((), dtype=torch.int), {})

        return module(batch), last_stage

    with torch.set_grad_enabled(backward):
        get_forward_backward_func()(
            forward_step_func=forward_step,
            data_iterator=[iter(batches) for _ in chunks],
            model=list(chunks),
            num_microbatches=len(batches),
            seq_length=max(len(batch.tokens) for batch in batches),  # stages tell each other the real lengths
            micro_batch_size=1,
            forward_only=not backward,
            collect_non_loss_data=not backward,
        )


def response_states(hidden: Tensor, batch: MicroBatch, groups: Groups) -> Tensor:
    """[response, width] from a stage's output: only these positions are projected."""
    if groups.sequence_parallel:
        # The head sums its gradient over the group, so on the way back each rank just keeps its own part.
        hidden = gather_from_sequence_parallel_region(hidden, tensor_parallel_output_grad=False, group=groups.tensor)
    return hidden.squeeze(1).index_select(0, batch.positions)
