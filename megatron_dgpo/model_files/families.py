"""The supported model families."""

from collections.abc import Mapping
from typing import Any

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.model_files.shape import Experts, ModelShape
from megatron_dgpo.model_files.yarn import read_yarn, rope_kind, rope_settings

FAMILIES = {
    "qwen2": "Qwen2ForCausalLM",
    "qwen3": "Qwen3ForCausalLM",
    "qwen3_moe": "Qwen3MoeForCausalLM",
    "llama": "LlamaForCausalLM",
}
# Megatron's Llama 3 rotary scaling takes a factor and fixes the rest at these values.
_LLAMA3_ROPE = {"low_freq_factor": 1, "high_freq_factor": 4, "original_max_position_embeddings": 8192}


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
