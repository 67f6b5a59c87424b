"""A model's architecture, read from its config.json. What Megatron would compute differently is refused."""

import math
from dataclasses import dataclass, field, replace

from megatron_dgpo.config.schema import ParallelConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.model_files.yarn import Yarn


@dataclass(frozen=True)
class Experts:
    count: int
    active: int
    """For each token."""
    normalised: bool
    """The active ones' probabilities are scaled to add up to 1."""


@dataclass(frozen=True)
class ModelShape:
    layers: int
    width: int
    ffn_width: int
    """Of the MLP, or of one expert."""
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
    # Stored digests hold the repr, so later fields stay out of it.
    experts: Experts | None = field(default=None, repr=False)
    yarn: Yarn | None = field(default=None, repr=False)

    @property
    def signature(self) -> str:
        """All that decides what the same weights compute."""
        return repr(replace(self, max_positions=0)) + "".join(repr(one) for one in (self.experts, self.yarn) if one)

    @property
    def attention_scale(self) -> float:
        """Transformer Engine's rotation of packed sequences would drop YaRN's factor, so it is applied here."""
        return (self.yarn.attention_factor if self.yarn else 1) ** 2 * self.head_size**-0.5

    @property
    def head_rows(self) -> int:
        return self.vocab_size

    def padded_vocab_size(self, tensor: int) -> int:
        """Every tensor-parallel rank gets equally many rows, in a multiple that suits the matrix kernels."""
        multiple = 8 * tensor
        return -(-self.vocab_size // multiple) * multiple

    @property
    def layer_products(self) -> int:
        """The weights that a token meets in one layer's matrices. Each is one multiplication and one addition."""
        mlps, router = (self.experts.active, self.experts.count) if self.experts else (1, 0)
        return self.width * (2 * (self.heads + self.kv_heads) * self.head_size + 3 * mlps * self.ffn_width + router)

    def forward_flops(self, tokens: int, projected: int) -> int:
        """For one sequence, with causal attention, of whose tokens `projected` go through the head."""
        layer = tokens * (self.layer_products + self.heads * self.head_size * tokens)
        return 2 * (self.layers * layer + projected * self.head_rows * self.width)

    def stage_layers(self, stages: int) -> list[int]:
        """Layers for each pipeline stage. The last also runs the head, and gets as many fewer as that is worth."""
        if stages == 1:
            return [self.layers]
        head = self.head_rows * self.width / self.layer_products

        def slowest(last: int) -> float:
            return max(last + head, -(-(self.layers - last) // (stages - 1)))

        last = min(range(self.layers // stages, 0, -1), key=slowest)
        even, spare = divmod(self.layers - last, stages - 1)
        return [*(even + (stage < spare) for stage in range(stages - 1)), last]

    def tensor_sizes(self) -> list[int]:
        cut = self.kv_heads if self.experts else math.gcd(self.kv_heads, self.ffn_width)
        return [n for n in range(1, cut + 1) if cut % n == 0]

    def check_layout(self, parallel: ParallelConfig) -> None:
        tensor, pipeline, chunks = parallel.tensor, parallel.pipeline, parallel.chunks
        if self.experts and self.experts.count % parallel.expert:
            raise DgpoError(
                f"parallel.expert is {parallel.expert}, but it must divide the {self.experts.count} experts"
            )
        if self.experts and tensor > 1 and not parallel.sequence:
            raise DgpoError("a mixture of experts with parallel.tensor above 1 needs parallel.sequence: true")
        if tensor not in (valid := self.tensor_sizes()):
            raise DgpoError(
                f"parallel.tensor is {tensor}, but it must divide the model's {self.heads} attention heads, "
                f"{self.kv_heads} key-value heads and MLP width {self.ffn_width}: use one of {valid}"
            )
        if pipeline * chunks > self.layers:
            interleaved = f" with parallel.chunks {chunks}" * (chunks > 1)
            raise DgpoError(
                f"parallel.pipeline is {pipeline}{interleaved}, but the model has only {self.layers} layers"
            )


@dataclass(frozen=True)
class CriticShape(ModelShape):
    """The same layers under a head of one row, with a bias."""

    @classmethod
    def of(cls, shape: ModelShape) -> "CriticShape":
        return replace(cls(**vars(shape)), tied=False)

    @property
    def head_rows(self) -> int:
        return 1
