"""Describes the supported model families: their config.json, their parameters and their Megatron settings.

To add a family that is built from the same parts, add one entry to `FAMILIES`. `read_shape` copies its features into
the `ModelShape`, from which the weight map, the model builder and the planner get all that they need.
"""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import torch.nn.functional as F

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.shape import Experts, ModelShape
from megatron_dgpo.models.files.yarn import read_yarn, rope_key, rope_kind, rope_settings


@dataclass(frozen=True)
class ModelSpec:
    """Describes how a family differs from Llama, whose layers have RMSNorm, rotary attention and a SwiGLU MLP."""

    architecture: str
    qkv_bias: bool = False
    qk_norm: bool = False
    moe: bool = False
    window_key: str = "use_sliding_window"
    """This key of config.json turns on sliding-window attention, which is refused."""


FAMILIES = {  # The keys are config.json's model_type.
    "qwen2": ModelSpec("Qwen2ForCausalLM", qkv_bias=True),
    "qwen3": ModelSpec("Qwen3ForCausalLM", qk_norm=True),
    "qwen3_moe": ModelSpec("Qwen3MoeForCausalLM", qk_norm=True, moe=True),
    "llama": ModelSpec("LlamaForCausalLM"),
}
# transformers would take these from one model of the family, but a config.json without them is refused.
_REQUIRED = ("hidden_size", "intermediate_size", "num_attention_heads", "num_hidden_layers", "vocab_size")
# Megatron's Llama 3 rotary scaling takes a factor and fixes the rest at these values.
_LLAMA3_ROPE = {"low_freq_factor": 1, "high_freq_factor": 4, "original_max_position_embeddings": 8192}
_ORIGINAL = "in config.json, write the value that the model was saved with"


class Parameter(NamedTuple):
    """Describes a parameter of every decoder layer. `weight_map.Entry` explains the other fields."""

    order: int
    """Megatron registers a layer's parameters in this order, which decides the gradient buckets."""
    names: str
    sources: Mapping[str, tuple[int, ...]]
    partition_dim: int | None = None
    groups: int | None = None
    expert: int | None = None


def layer_parameters(shape: ModelShape) -> Iterator[Parameter]:
    """Yields one layer's parameters. Stored digests depend on the order in which they come, so add new ones last."""
    width, ffn, q, kv = shape.width, shape.ffn_width, shape.heads * shape.head_size, shape.kv_heads * shape.head_size
    qkv = {"self_attn.q_proj": q, "self_attn.k_proj": kv, "self_attn.v_proj": kv}
    weights = {f"{name}.weight": (rows, width) for name, rows in qkv.items()}
    first_norm, second_norm = {"input_layernorm.weight": (width,)}, {"post_attention_layernorm.weight": (width,)}
    mlp = {"fc1": {"gate_proj": (ffn, width), "up_proj": (ffn, width)}, "fc2": {"down_proj": (width, ffn)}}
    yield Parameter(0, "input_layernorm.weight | self_attention.linear_qkv.layer_norm_weight", first_norm)
    yield Parameter(2, "self_attention.linear_qkv.weight", weights, partition_dim=0, groups=shape.kv_heads)
    yield Parameter(1, "self_attention.linear_proj.weight", {"self_attn.o_proj.weight": (width, q)}, partition_dim=1)
    if shape.experts:
        yield Parameter(5, "pre_mlp_layernorm.weight", second_norm)
        yield Parameter(6, "mlp.router.weight", {"mlp.gate.weight": (shape.experts.count, width)})
        for expert in range(shape.experts.count):
            for fc, parts in mlp.items():
                names = f"mlp.experts.local_experts.{{}}.linear_{fc}.weight | mlp.experts.linear_{fc}.weight{{}}"
                sources = {f"mlp.experts.{expert}.{name}.weight": size for name, size in parts.items()}
                yield Parameter(7, names, sources, expert=expert)
    else:
        yield Parameter(5, "pre_mlp_layernorm.weight | mlp.linear_fc1.layer_norm_weight", second_norm)
        for partition_dim, (fc, parts) in enumerate(mlp.items()):
            yield Parameter(
                7, f"mlp.linear_{fc}.weight", {f"mlp.{x}.weight": size for x, size in parts.items()}, partition_dim
            )
    if shape.qkv_bias:
        biases = {f"{name}.bias": (rows,) for name, rows in qkv.items()}
        yield Parameter(3, "self_attention.linear_qkv.bias", biases, partition_dim=0, groups=shape.kv_heads)
    if shape.qk_norm:
        yield Parameter(4, "self_attention.q_layernorm.weight", {"self_attn.q_norm.weight": (shape.head_size,)})
        yield Parameter(4, "self_attention.k_layernorm.weight", {"self_attn.k_norm.weight": (shape.head_size,)})


def adapted_parameters(shape: ModelShape) -> Iterator[tuple[Parameter, list[str]]]:
    """Yields each weight of a layer that has an adapter, with the Hugging Face names of the LoRA targets in it."""
    endings = tuple(f".{target}.weight" for target in shape.lora.targets) if shape.lora else ()
    for one in layer_parameters(shape):
        if one.expert is None and (targets := [name for name in one.sources if name.endswith(endings)]):
            yield one, targets


def adapter_parameters(shape: ModelShape) -> Iterator[Parameter]:
    """Yields A, [rank, inputs], and B, [outputs, rank], for each LoRA target of one layer."""
    rank = shape.lora.rank if shape.lora else 0
    for weight, targets in adapted_parameters(shape):
        for source in targets:
            (rows, columns), module = weight.sources[source], source.removesuffix(".weight")
            for matrix, size, partition_dim in (("A", (rank, columns), 1), ("B", (rows, rank), 0)):
                name = f"{weight.names.removesuffix('weight')}lora.{module.rpartition('.')[2]}_{matrix}"
                sources = {f"{module}.lora_{matrix}.weight": size}
                yield Parameter(
                    weight.order, name, sources, partition_dim if partition_dim == weight.partition_dim else None
                )


def megatron_settings(shape: ModelShape) -> dict[str, Any]:
    """Returns the fields of Megatron's `TransformerConfig` that describe the architecture."""
    return {
        "num_layers": shape.layers,
        "hidden_size": shape.width,
        "ffn_hidden_size": shape.ffn_width,
        "num_attention_heads": shape.heads,
        "num_query_groups": shape.kv_heads,
        "kv_channels": shape.head_size,
        "softmax_scale": shape.attention_scale,
        "normalization": "RMSNorm",
        "layernorm_epsilon": shape.norm_epsilon,
        "activation_func": F.silu,
        "gated_linear_unit": True,
        "add_bias_linear": False,
        "add_qkv_bias": shape.qkv_bias,
        "qk_layernorm": shape.qk_norm,
    }


def read_shape(config: Mapping[str, Any]) -> ModelShape:
    """Reads a config.json, and refuses any variant that Megatron would compute differently."""
    family = config.get("model_type")
    if not isinstance(family, str) or family not in FAMILIES:
        raise DgpoError(
            f"model_type {family!r} is not supported; the supported types are {', '.join(FAMILIES)}. If the model has "
            "the layers of one of these and no sliding window, write that model_type in config.json and remove "
            "architectures; otherwise choose another model"
        )
    spec, defaults, rope = FAMILIES[family], _defaults(family), rope_settings(config)
    _refuse_variants({**defaults, **config}, spec, rope)
    values = defaults | {key: value for key, value in config.items() if value is not None}

    def size(key: str, derived: int | None = None) -> int:
        value = values.get(key, derived)
        if type(value) is not int or value < 1:
            raise DgpoError(f"{key} must be a positive integer, not {value!r}; {_ORIGINAL}")
        return value

    def number(key: str, value: Any) -> float:
        with suppress(TypeError, ValueError):
            if 0 < float(value) < math.inf:
                return float(value)
        raise DgpoError(f"{key} must be a positive number, not {value!r}; {_ORIGINAL}")

    width, heads = size("hidden_size"), size("num_attention_heads")
    kv_heads = size("num_key_value_heads", heads)
    if heads % kv_heads:
        raise DgpoError(f"num_key_value_heads ({kv_heads}) must divide num_attention_heads ({heads}); {_ORIGINAL}")
    experts, positions = None, size("max_position_embeddings")
    if spec.moe:
        count = size("num_local_experts" if "num_local_experts" in config else "num_experts")
        experts = Experts(count, size("num_experts_per_tok"), bool(values["norm_topk_prob"]))
        if experts.active > count:
            raise DgpoError(f"num_experts_per_tok ({experts.active}) is more than the {count} experts; {_ORIGINAL}")
    yarn = read_yarn(rope, positions) if rope_kind(rope) == "yarn" else None
    return ModelShape(
        layers=size("num_hidden_layers"),
        width=width,
        ffn_width=size("moe_intermediate_size" if spec.moe else "intermediate_size"),
        heads=heads,
        kv_heads=kv_heads,
        head_size=size("head_dim", width // heads),
        vocab_size=size("vocab_size"),
        max_positions=yarn.positions if yarn else positions,
        norm_epsilon=number("rms_norm_eps", values["rms_norm_eps"] or defaults["rms_norm_eps"]),
        rope_theta=number("rope_theta", rope["rope_theta"]),
        llama3_rope_factor=number("the rope scaling's factor", rope["factor"]) if rope_kind(rope) == "llama3" else None,
        qkv_bias=spec.qkv_bias,
        qk_norm=spec.qk_norm,
        tied=bool(values["tie_word_embeddings"]),
        experts=experts,
        yarn=yarn,
    )


def _defaults(family: str) -> dict[str, Any]:
    """Returns the values that transformers' config class has for the keys that config.json may leave out."""
    from transformers import CONFIG_MAPPING  # The import is slow, and most users of this module read no config.json.

    config_class = CONFIG_MAPPING[family]
    defaults = {field.name: field.default for field in fields(config_class)}
    for names in config_class.attribute_map.items():  # These are two names of one key, such as the number of experts.
        defaults |= dict.fromkeys(names, getattr(config_class(), names[0]))
    if defaults["num_key_value_heads"] == defaults["num_attention_heads"]:  # Each head then has its own key and value.
        del defaults["num_key_value_heads"]
    return {key: value for key, value in defaults.items() if value is not None and key not in _REQUIRED}


def _refuse_variants(config: Mapping[str, Any], spec: ModelSpec, rope: Mapping[str, Any]) -> None:
    architectures, window = config.get("architectures"), config.get(spec.window_key)
    layer_types = config.get("layer_types") or []

    def only_if(condition: str, entries: Mapping[str, Any]) -> str:
        """Returns advice to write `entries` in config.json if `condition` holds, and otherwise to change the model."""
        return f"if {condition}, write {json.dumps(entries)[1:-1]} in config.json; otherwise choose another model"

    variants = {
        f"the architecture {architectures}": (
            architectures not in (None, [spec.architecture]),
            only_if("the weights are a language model's", {"architectures": [spec.architecture]}),
        ),
        f"sliding window attention ({spec.window_key}, layer_types)": (
            window or not isinstance(layer_types, list) or any(kind != "full_attention" for kind in layer_types),
            only_if(
                "no sequence is longer than its sliding_window, or you want full attention",
                {spec.window_key: False if isinstance(window or False, bool) else None, "layer_types": None},
            ),
        ),
        f"hidden_act {config.get('hidden_act')!r}": (
            config["hidden_act"] != "silu",
            only_if("it was trained with SiLU, which is also called swish", {"hidden_act": "silu"}),
        ),
        "attention_bias": (
            not spec.qkv_bias and config.get("attention_bias"),
            only_if("its attention weights have no biases", {"attention_bias": False}),
        ),
        "a dense layer among the MoE layers (mlp_only_layers, decoder_sparse_step)": (
            spec.moe and (config.get("mlp_only_layers") or config["decoder_sparse_step"] != 1),
            only_if("every layer has experts", {"mlp_only_layers": [], "decoder_sparse_step": 1}),
        ),
        "mlp_bias": (config.get("mlp_bias"), only_if("its MLP weights have no biases", {"mlp_bias": False})),
        "partial_rotary_factor": (
            (rope.get("partial_rotary_factor") or 1) != 1,
            only_if("it was trained to rotate whole heads", {"partial_rotary_factor": 1.0}),
        ),
        "a quantised checkpoint (quantization_config)": (
            config.get("quantization_config"),
            only_if("the weights have been dequantised", {"quantization_config": None}) + ", such as its bf16 release",
        ),
    }
    for name, (present, remedy) in variants.items():
        if present:
            raise DgpoError(f"{name} is not supported; {remedy}")
    kind, plain = rope_kind(rope), {"rope_type": "default", "rope_theta": rope["rope_theta"]}
    if kind == "llama3" and ("factor" not in rope or any(rope.get(k) != v for k, v in _LLAMA3_ROPE.items())):
        usual = {"factor": 8.0, **rope, **_LLAMA3_ROPE}
        remedy = only_if("it was trained as Llama 3 was", {rope_key(config): usual})
    elif kind not in ("default", "yarn", "llama3"):
        remedy = only_if("its original length is enough, or model.yarn may extend it", {rope_key(config): plain})
    else:
        return
    raise DgpoError(
        f"rope scaling {dict(rope)} is not supported (plain rotary embeddings, YaRN and Llama 3's are); {remedy}"
    )
