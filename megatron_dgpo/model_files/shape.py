"""A model's architecture, read from its config.json. What Megatron would compute differently is refused."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from megatron_dgpo.config.schema import ParallelConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.model_files.yarn import Yarn, read_yarn, rope_kind, rope_settings

FAMILIES = {
    "qwen2": "Qwen2ForCausalLM",
    "qwen3": "Qwen3ForCausalLM",
    "qwen3_moe": "Qwen3MoeForCausalLM",
    "llama": "LlamaForCausalLM",
}
# Megatron's Llama 3 rotary scaling takes a factor and fixes the rest at these values.
_LLAMA3_ROPE = {"low_freq_factor": 1, "high_freq_factor": 4, "original_max_position_embeddings": 8192}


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


def read_shape(config: Mapping[str, Any]) -> ModelShape:
    """Keys that config.json leaves out take transformers' defaults."""
    family = config.get("model_type")
    if not isinstance(family, str) or family not in FAMILIES:
        raise DgpoError(f"model_type {family!r} is not supported; these are: {', '.join(FAMILIES)}")
    rope, mixture = rope_settings(config), family == "qwen3_moe"
    _refuse_variants(config, family, rope)

    def size(key: str, default: int | None = None) -> int:
        value = default if config.get(key) is None else config[key]
        if not isinstance(value, int) or value < 1:
            raise DgpoError(f"{key} must be a positive integer, not {value!r}")
        return value

    width, heads = size("hidden_size"), size("num_attention_heads")
    kv_heads = size("num_key_value_heads", 4 if mixture else heads)
    if heads % kv_heads:
        raise DgpoError(f"num_key_value_heads ({kv_heads}) must divide num_attention_heads ({heads})")
    experts, positions = None, size("max_position_embeddings", 2048 if family == "llama" else 32768)
    if mixture:
        count = size("num_local_experts" if "num_local_experts" in config else "num_experts", 128)
        experts = Experts(count, size("num_experts_per_tok", 8), bool(config.get("norm_topk_prob")))
        if experts.active > count:
            raise DgpoError(f"num_experts_per_tok ({experts.active}) is more than the {count} experts")
    yarn = read_yarn(rope, positions) if rope_kind(rope) == "yarn" else None
    return ModelShape(
        layers=size("num_hidden_layers"),
        width=width,
        ffn_width=size("moe_intermediate_size", 768) if mixture else size("intermediate_size"),
        heads=heads,
        kv_heads=kv_heads,
        head_size=size("head_dim", 128 if family == "qwen3" else width // heads),
        vocab_size=size("vocab_size"),
        max_positions=yarn.positions if yarn else positions,
        norm_epsilon=float(config.get("rms_norm_eps") or 1e-6),
        rope_theta=float(rope.get("rope_theta") or config.get("rope_theta") or 10000),
        llama3_rope_factor=_rope_factor(rope),
        qkv_bias=family == "qwen2",
        qk_norm=family.startswith("qwen3"),
        tied=bool(config.get("tie_word_embeddings", False)),
        experts=experts,
        yarn=yarn,
    )


def _refuse_variants(config: Mapping[str, Any], family: str, rope: Mapping[str, Any]) -> None:
    variants = {
        f"the architecture {config.get('architectures')}": config.get("architectures")
        not in (None, [FAMILIES[family]]),
        "sliding window attention (use_sliding_window, layer_types)": config.get("use_sliding_window")
        or set(config.get("layer_types") or ()) - {"full_attention"},
        f"hidden_act {config.get('hidden_act')!r}": config.get("hidden_act", "silu") != "silu",
        "attention_bias": family != "qwen2" and config.get("attention_bias"),
        "a dense layer among the experts' (mlp_only_layers, decoder_sparse_step)": family == "qwen3_moe"
        and (config.get("mlp_only_layers") or config.get("decoder_sparse_step", 1) != 1),
        "mlp_bias": config.get("mlp_bias"),
        "partial_rotary_factor": (rope.get("partial_rotary_factor") or config.get("partial_rotary_factor") or 1) != 1,
        "a quantised checkpoint (quantization_config)": config.get("quantization_config"),
    }
    for name, present in variants.items():
        if present:
            raise DgpoError(f"{name} is not supported")


def _rope_factor(rope: Mapping[str, Any]) -> float | None:
    if (kind := rope_kind(rope)) in ("default", "yarn"):
        return None
    if kind == "llama3" and "factor" in rope and all(rope.get(key) == value for key, value in _LLAMA3_ROPE.items()):
        return float(rope["factor"])
    raise DgpoError(f"rope scaling {dict(rope)} is not supported; plain rotary embeddings, YaRN and Llama 3's are")
