"""How the ranks divide a model and its batches."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Layout:
    tensor: int
    pipeline: int
    data: int
    chunks: int = 1
    context: int = 1
    expert: int = 1
    """These are taken from a stage's tensor, context and data ranks, in that order. An expert itself is never cut."""

    @property
    def replica(self) -> int:
        """The ranks that work on one micro-batch."""
        return self.tensor * self.context * self.pipeline

    @property
    def ranks(self) -> int:
        return self.replica * self.data

    @property
    def lockstep(self) -> int:
        """That many neighbouring replicas send tokens to each other's experts."""
        return self.expert // math.gcd(self.expert, self.tensor * self.context)

    @property
    def token_multiple(self) -> int:
        """Of a micro-batch: a context rank gets two equal parts of it, and a tensor rank an equal part of those."""
        return self.context * math.lcm(2, self.tensor) if self.context > 1 else self.tensor

    def copies(self, of_an_expert: bool = False) -> int:
        """The ranks that hold the same weight, and share its optimizer state."""
        return self.context * self.data * self.tensor // self.expert if of_an_expert else self.context * self.data

    def __str__(self) -> str:
        context = f" x CP{self.context}" * (self.context > 1)
        more = f", EP{self.expert}" * (self.expert > 1) + f", {self.chunks} chunks" * (self.chunks > 1)
        return f"TP{self.tensor}{context} x PP{self.pipeline} x DP{self.data}{more}"
