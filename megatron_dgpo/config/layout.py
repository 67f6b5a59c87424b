"""A layout holds the tensor, pipeline, data, context and expert parallel sizes."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Layout:
    tensor: int
    pipeline: int
    data: int
    chunks: int = 1  # Megatron's virtual pipeline size
    context: int = 1
    expert: int = 1
    """Experts are spread over a pipeline stage's tensor, context and data ranks, in that order. None is sharded."""

    @property
    def replica(self) -> int:
        """Returns the number of ranks in one model replica, which work on the same micro-batch."""
        return self.tensor * self.context * self.pipeline

    @property
    def ranks(self) -> int:
        return self.replica * self.data

    @property
    def lockstep(self) -> int:
        """Returns how many neighbouring replicas send tokens to each other's experts, and so must run together."""
        return self.expert // math.gcd(self.expert, self.tensor * self.context)

    @property
    def token_multiple(self) -> int:
        """Returns the multiple that micro-batches are padded to, so that context and tensor ranks get equal parts."""
        return self.context * math.lcm(2, self.tensor) if self.context > 1 else self.tensor

    def copies(self, of_an_expert: bool = False) -> int:
        """Returns the number of ranks that hold the same weight and shard its optimizer state."""
        return self.context * self.data * self.tensor // self.expert if of_an_expert else self.context * self.data

    def __str__(self) -> str:
        context = f" x CP{self.context}" if self.context > 1 else ""
        expert = f", EP{self.expert}" if self.expert > 1 else ""
        chunks = f", {self.chunks} chunks" if self.chunks > 1 else ""
        return f"TP{self.tensor}{context} x PP{self.pipeline} x DP{self.data}{expert}{chunks}"
