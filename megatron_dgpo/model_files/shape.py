"""A model's architecture, read from its config.json. What Megatron would compute differently is refused."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from megatron_dgpo.errors import DgpoError

FAMILIES = {"qwen2": "Qwen2ForCausalLM", "qwen3": "Qwen3ForCausalLM", "llama": "LlamaForCausalLM"}
# Megatron's Llama 3 rotary scaling takes a factor and fixes the rest at these values.
_LLAMA3_ROPE = {"low_freq_factor": 1, "high_freq_factor": 4, "original_max_position_embeddings": 8192}


@dataclass(frozen=True)
class ModelShape:
    layers: int
    width: int
    ffn_width: int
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

    @property
    def head_rows(self) -> int:
        return self.vocab_size

    def padded_vocab_size(self, tensor: int) -> int:
        """Every tensor-parallel rank gets equally many rows, in a multiple that suits the matrix kernels."""
        multiple = 8 * tensor
        return -(-self.vocab_size // multiple) * multiple

    @property
    def layer_products(self) -> int:
        """The weights in one layer's matrices, each of which is one multiplication and one addition a token."""
        return self.width * (2 * (self.heads + self.kv_heads) * self.head_size + 3 * self.ffn_width)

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
        return [n for n in range(1, self.kv_heads + 1) if self.kv_heads % n == 0 and self.ffn_width % n == 0]

    def check_layout(self, tensor: int, pipeline: int, chunks: int = 1) -> None:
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
        return cls(**asdict(shape) | {"tied": False})

    @property
    def head_rows(self) -> int:
        return 1


def read_shape(config: Mapping[str, Any]) -> ModelShape:
    """Keys that config.json leaves out take transformers' defaults."""
    family = config.get("model_type")
    if not isinstance(family, str) or family not in FAMILIES:
        raise DgpoError(f"model_type {family!r} is not supported; these are: {', '.join(FAMILIES)}")
    # transformers 4 wrote rope_theta and rope_scaling; transformers 5 puts both in rope_parameters.
    rope = config.get("rope_scaling") or config.get("rope_parameters") or {}
    _refuse_variants(config, family, rope)

    def size(key: str, default: int | None = None) -> int:
        value = default if config.get(key) is None else config[key]
        if not isinstance(value, int) or value < 1:
            raise DgpoError(f"{key} must be a positive integer, not {value!r}")
        return value

    width, heads = size("hidden_size"), size("num_attention_heads")
    kv_heads = size("num_key_value_heads", heads)
    if heads % kv_heads:
        raise DgpoError(f"num_key_value_heads ({kv_heads}) must divide num_attention_heads ({heads})")
    return ModelShape(
        layers=size("num_hidden_layers"),
        width=width,
        ffn_width=size("intermediate_size"),
        heads=heads,
        kv_heads=kv_heads,
        head_size=size("head_dim", 128 if family == "qwen3" else width // heads),
        vocab_size=size("vocab_size"),
        max_positions=size("max_position_embeddings", 2048 if family == "llama" else 32768),
        norm_epsilon=float(config.get("rms_norm_eps") or 1e-6),
        rope_theta=float(rope.get("rope_theta") or config.get("rope_theta") or 10000),
        llama3_rope_factor=_rope_factor(rope),
        qkv_bias=family == "qwen2",
        qk_norm=family == "qwen3",
        tied=bool(config.get("tie_word_embeddings", False)),
    )


def _refuse_variants(config: Mapping[str, Any], family: str, rope: Mapping[str, Any]) -> None:
    variants = {
        f"the architecture {config.get('architectures')}": config.get("architectures")
        not in (None, [FAMILIES[family]]),
        "sliding window attention (use_sliding_window, layer_types)": config.get("use_sliding_window")
        or set(config.get("layer_types") or ()) - {"full_attention"},
        f"hidden_act {config.get('hidden_act')!r}": config.get("hidden_act", "silu") != "silu",
        "attention_bias": family != "qwen2" and config.get("attention_bias"),
        "mlp_bias": config.get("mlp_bias"),
        "partial_rotary_factor": (rope.get("partial_rotary_factor") or config.get("partial_rotary_factor") or 1) != 1,
        "a quantised checkpoint (quantization_config)": config.get("quantization_config"),
    }
    for name, present in variants.items():
        if present:
            raise DgpoError(f"{name} is not supported")


def _rope_factor(rope: Mapping[str, Any]) -> float | None:
    kind = rope.get("rope_type") or rope.get("type") or "default"
    if kind == "default":
        return None
    if kind == "llama3" and "factor" in rope and all(rope.get(key) == value for key, value in _LLAMA3_ROPE.items()):
        return float(rope["factor"])
    raise DgpoError(f"rope scaling {dict(rope)} is not supported; plain rotary embeddings and Llama 3's are")
