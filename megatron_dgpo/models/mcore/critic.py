"""PPO's critic is a trainable model with a scalar value head. It uses the policy's layout and micro-batches."""

from collections.abc import Callable, Sequence

from torch import Tensor

from megatron_dgpo.models.batching.microbatch import MicroBatch
from megatron_dgpo.models.mcore.schedule import response_states, run_pipeline, whole_responses
from megatron_dgpo.models.mcore.trainable import TrainableModel


class Critic(TrainableModel):
    prefix = "critic."

    def keep_old_values(self, batches: Sequence[MicroBatch]) -> None:
        def keep(batch: MicroBatch, hidden: Tensor) -> None:
            batch.old_value = self._values(batch, hidden)

        run_pipeline(self.ddp, batches, keep, self.pg, backward=False)

    def backward(self, batches: Sequence[MicroBatch], loss: Callable[[MicroBatch, Tensor], Tensor]) -> None:
        self.accumulate(batches, lambda batch, hidden: loss(batch, self._values(batch, hidden)))

    def _values(self, batch: MicroBatch, hidden: Tensor) -> Tensor:
        """Returns the critic's values, [response] in fp32. Each tensor-parallel rank computes all of them itself."""
        return whole_responses([self.model.value_head(response_states(hidden, batch, self.pg))], batch, self.pg)[0]
