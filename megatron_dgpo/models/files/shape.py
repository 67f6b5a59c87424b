"""Describes a model's architecture, and the parallel layouts that can hold it."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

from megatron_dgpo.config.schema import ParallelConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.yarn import Yarn


@dataclass(frozen=True)
class Experts:
    count: int
    active: int  # Each token is routed to this many experts (top-k).
    normalised: bool
    """If true, the probabilities of a token's active experts are scaled to add up to 1."""


@dataclass(frozen=True)
class Lora:
    """Describes an adapter. Each target computes W x + (alpha / rank) B A x, and only A and B are trained."""

    rank: int
    alpha: float
    targets: tuple[str, ...]

    @property
    def scale(self) -> float:
        return self.alpha / self.rank

    def __str__(self) -> str:
        return f"rank {self.rank} and alpha {self.alpha:g} on {', '.join(self.targets)}"


@dataclass(frozen=True)
class ModelShape:
    layers: int
    width: int
    ffn_width: int
    """This is the hidden size of the MLP, or of one expert."""
    heads: int
    kv_heads: int
    head_size: int
    vocab_size: int
    max_positions: int
    norm_epsilon: float
    rope_theta: float
    llama3_rope_factor: float | None
    qkv_bias: bool
    qk_norm: bool
    tied: bool
    # Checkpoints store digests of the repr, so newer fields must stay out of it.
    experts: Experts | None = field(default=None, repr=False)
    yarn: Yarn | None = field(default=None, repr=False)
    lora: Lora | None = field(default=None, repr=False)

    @property
    def base(self) -> Self:
        return replace(self, lora=None)

    @property
    def signature(self) -> str:
        """Returns a text that differs between two shapes if the same weights would compute different results."""
        newer = self.experts, self.yarn, self.lora
        return repr(replace(self, max_positions=0)) + "".join(repr(one) for one in newer if one)

    @property
    def attention_scale(self) -> float:
        """Returns the softmax scale with YaRN's factor, which Transformer Engine drops for packed sequences."""
        return (self.yarn.attention_factor if self.yarn else 1) ** 2 * self.head_size**-0.5

    @property
    def head_rows(self) -> int:
        return self.vocab_size

    def padded_vocab_size(self, tensor: int) -> int:
        """Returns the vocabulary size, rounded up so that each of `tensor` ranks gets the same multiple of 8 rows."""
        multiple = 8 * tensor
        return -(-self.vocab_size // multiple) * multiple

    @property
    def layer_products(self) -> int:
        """Counts the multiply-adds that one token costs in one layer's weight matrices."""
        mlps, router = (self.experts.active, self.experts.count) if self.experts else (1, 0)
        return self.width * (2 * (self.heads + self.kv_heads) * self.head_size + 3 * mlps * self.ffn_width + router)

    def forward_flops(self, tokens: int, projected: int) -> int:
        """Counts the FLOPs of one sequence's forward pass, in which `projected` tokens go through the head."""
        layer = tokens * (self.layer_products + self.heads * self.head_size * tokens)
        return 2 * (self.layers * layer + projected * self.head_rows * self.width)

    def training_flops(self, tokens: int, projected: int) -> int:
        """Counts the FLOPs of a forward and backward pass. With LoRA, it omits the frozen weights' gradients."""
        flops = 3 * self.forward_flops(tokens, projected)
        if self.lora:
            flops -= 2 * (self.layers * tokens * self.layer_products + projected * self.head_rows * self.width)
        return flops

    def stage_layers(self, stages: int) -> list[int]:
        """Returns the number of layers in each pipeline stage. The last gets fewer, because it also runs the head."""
        if stages == 1:
            return [self.layers]
        head = self.head_rows * self.width / self.layer_products

        def slowest(last: int) -> float:
            return max(last + head, -(-(self.layers - last) // (stages - 1)))

        last = min(range(self.layers // stages, 0, -1), key=slowest)
        even, spare = divmod(self.layers - last, stages - 1)
        return [even + 1 if stage < spare else even for stage in range(stages - 1)] + [last]

    def tensor_sizes(self) -> list[int]:
        cut = self.kv_heads if self.experts else math.gcd(self.kv_heads, self.ffn_width)
        return [n for n in range(1, cut + 1) if cut % n == 0]

    def check_layout(self, parallel: ParallelConfig) -> None:
        tensor, pipeline, chunks = parallel.tensor, parallel.pipeline, parallel.chunks
        if self.experts and self.experts.count % parallel.expert:
            count = self.experts.count
            raise DgpoError(f"parallel.expert is {parallel.expert}, but it must divide the {count} experts")
        if self.experts and tensor > 1 and not parallel.sequence:
            raise DgpoError("a mixture of experts with parallel.tensor above 1 needs parallel.sequence: true")
        if tensor not in (valid := self.tensor_sizes()):
            raise DgpoError(
                f"parallel.tensor is {tensor}, but it must divide the model's {self.heads} attention heads, "
                f"{self.kv_heads} key-value heads and MLP width {self.ffn_width}: use one of {valid}"
            )
        if pipeline * chunks > self.layers:
            interleaved = f" with parallel.chunks {chunks}" if chunks > 1 else ""
            raise DgpoError(
                f"parallel.pipeline is {pipeline}{interleaved}, but the model has only {self.layers} layers"
            )


@dataclass(frozen=True)
class CriticShape(ModelShape):
    """A critic has a language model's layers, and a value head with one output and a bias."""

    @classmethod
    def of(cls, shape: ModelShape) -> "CriticShape":
        return replace(cls(**vars(shape)), tied=False)

    @property
    def head_rows(self) -> int:
        return 1
