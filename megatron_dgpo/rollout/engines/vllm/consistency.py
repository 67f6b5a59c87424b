"""Checks that the tensor-parallel ranks of a colocated replica schedule the same batches.

Each rank runs a vLLM scheduler of its own. If two of them differ, their all-reduces no longer match, and a GPU then
hangs or samples garbage. So the ranks compare a hash of each batch over gloo before they run it.
"""

from typing import Any

import torch
import torch.distributed as dist

from megatron_dgpo.errors import DgpoError


class ScheduleCheck:
    def __init__(self, scheduler: Any, group: dist.ProcessGroup) -> None:
        """Patches vLLM's `scheduler`, so that the ranks of the gloo group `group` compare every batch it schedules."""
        self.group, self.history, self.schedule = group, 0, scheduler.schedule
        scheduler.schedule = self._schedule

    def record(self, *numbers: int) -> None:
        """Adds `numbers`, which must be equal on all ranks, to the hash that `compare` checks."""
        self.history = hash((self.history, *numbers))  # the hash of integers is the same in every process

    def compare(self, scheduled: dict[str, int] | None = None) -> None:
        """Raises if the ranks' hashes differ. `scheduled` holds each request's token count in the next batch, if any.

        All ranks must also call this before any other collective, since a diverged rank may be waiting here.
        """
        if self.group.size() == 1:
            return
        batch = scheduled or {}
        # vLLM adds a random suffix to each of our keys.
        self.record(scheduled is None, *(int(name.partition("-")[0]) for name in batch), *batch.values())
        extremes = torch.tensor([self.history, -self.history])
        dist.all_reduce(extremes, dist.ReduceOp.MAX, self.group)
        if extremes[0] != -extremes[1]:
            sizes = [torch.zeros(2, dtype=torch.int64) for _ in range(self.group.size())]
            dist.all_gather(sizes, torch.tensor([sum(batch.values()), len(batch)]), self.group)
            ranks = zip(dist.get_process_group_ranks(self.group), sizes, strict=True)
            found = ", ".join(f"{tokens} tokens of {count} requests on rank {rank}" for rank, (tokens, count) in ranks)
            raise DgpoError(
                "the tensor-parallel ranks of a vLLM replica have scheduled different batches or sampled different "
                f"tokens; the next batch has {found}. Resume the run, and if this happens again, use "
                "rollout.engine: vllm_server or rollout.vllm.tensor: 1, where a replica has only one scheduler"
            )

    def _schedule(self, *arguments: Any, **options: Any) -> Any:
        output = self.schedule(*arguments, **options)
        self.compare(output.num_scheduled_tokens)
        return output
