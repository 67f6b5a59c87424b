"""YaRN (Peng et al., 2023) interpolates the low rotary frequencies, keeps the high ones, and sharpens attention."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from megatron_dgpo.config.schema import YarnConfig
from megatron_dgpo.errors import DgpoError

_KNOWN = {"rope_type", "type", "rope_theta", "partial_rotary_factor", "factor", "original_max_position_embeddings"}
_KNOWN |= {"beta_fast", "beta_slow", "attention_factor", "truncate"}
_NON_SCALING_KEYS = ("rope_theta", "partial_rotary_factor")
_EXAMPLE = '{"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 32768}'


@dataclass(frozen=True)
class Yarn:
    factor: float
    original_positions: int
    attention_factor: float
    """This factor multiplies both the queries and the keys."""
    beta_fast: float
    beta_slow: float
    """A frequency is kept above `beta_fast` rotations in the original length, and interpolated below `beta_slow`."""
    truncate: bool

    @property
    def positions(self) -> int:
        return int(self.factor * self.original_positions)

    def stretch(self, frequencies: Tensor, theta: float) -> Tensor:
        """Returns YaRN's inverse frequencies, given the plain ones. Both are [head size / 2]."""
        count = len(frequencies)
        first, last = (
            count * math.log(self.original_positions / (2 * math.pi * rotations), theta)
            for rotations in (self.beta_fast, self.beta_slow)
        )
        if self.truncate:
            first, last = math.floor(first), math.ceil(last)
        first, last = max(first, 0), min(last, 2 * count - 1)
        stretched = ((torch.arange(count, device=frequencies.device) - first) / (last - first or 1e-3)).clamp(0, 1)
        return frequencies.lerp(frequencies / self.factor, stretched)


def rope_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """Returns all of a config.json's rotary settings in one mapping, which always has rope_theta and rope_type.

    transformers 4 wrote rope_theta and rope_scaling; transformers 5 puts both in rope_parameters. If a file has both
    blocks, the scaling is that of rope_scaling, and theta is still that of rope_parameters.
    """
    for key in ("rope_scaling", "rope_parameters"):
        if config.get(key) and not isinstance(config[key], dict):
            raise DgpoError(f"{key} is {config[key]!r}; write null, or an object such as {_EXAMPLE}, in config.json")
    scaling, parameters = config.get("rope_scaling") or {}, config.get("rope_parameters") or {}
    rope = dict(scaling or parameters)
    for key in _NON_SCALING_KEYS:
        inner, outer = parameters.get(key), config.get(key)
        if rope.get(key) is None and (inner is not None or outer is not None):
            if None not in (inner, outer) and inner != outer:
                raise DgpoError(
                    f"{key} is {outer!r} in config.json, and {inner!r} in its rope_parameters; "
                    "write the value that the model was trained with in both places"
                )
            rope[key] = outer if inner is None else inner
    return rope | {"rope_type": rope_kind(rope), "rope_theta": rope.get("rope_theta") or 10000.0}


def with_one_rope_block(config: dict[str, Any]) -> dict[str, Any]:
    """If a config has both rope_scaling and rope_parameters, drops the second and moves its theta to the top level.

    Otherwise transformers and vLLM would ignore rope_parameters, and use the default theta of 10,000.
    """
    if not (config.get("rope_scaling") and config.get("rope_parameters")):
        return config
    shared = {key: value for key, value in rope_settings(config).items() if key in _NON_SCALING_KEYS}
    return {key: value for key, value in config.items() if key != "rope_parameters"} | shared


def rope_key(config: Mapping[str, Any]) -> str:
    """Returns the key under which this config.json has its scaling, or would have it."""
    return "rope_parameters" if config.get("rope_parameters") and not config.get("rope_scaling") else "rope_scaling"


def rope_kind(rope: Mapping[str, Any]) -> str:
    return rope.get("rope_type") or rope.get("type") or "default"


def read_yarn(rope: Mapping[str, Any], positions: int) -> Yarn:
    def number(key: str, default: float | None, least: float = 0) -> float:
        value: Any = default if rope.get(key) is None else rope[key]
        if type(value) not in (int, float) or not 0 < value < math.inf or value < least:
            raise DgpoError(
                f"YaRN's {key} must be a {'number from 1' if least else 'positive number'}, not {value!r}; "
                f"write one in config.json, where a whole block looks like {_EXAMPLE}"
            )
        return float(value)

    def sharpening(mscale: float = 1) -> float:
        return 1 + 0.1 * mscale * math.log(factor)

    factor = number("factor", None, 1)
    if unknown := sorted(key for key in rope.keys() - _KNOWN if rope[key] is not None):
        remedy = f"remove {' and '.join(unknown)} from config.json"
        if rope.get("attention_factor") is None and rope.get("mscale") and rope.get("mscale_all_dim"):
            same = sharpening(number("mscale", None)) / sharpening(number("mscale_all_dim", None))
            remedy += f', and write "attention_factor": {same:.9g} instead, which computes the same'
        elif rope.get("attention_factor") is None and rope.get("attn_factor"):
            remedy += (
                ", since transformers ignores it. To multiply the attention factor by it, "
                f'write "attention_factor": {sharpening() * number("attn_factor", None):.9g} instead'
            )
        raise DgpoError(f"YaRN with {unknown[0]} is not supported; {remedy}")
    return Yarn(
        factor,
        int(number("original_max_position_embeddings", positions, 1)),
        number("attention_factor", sharpening()),
        number("beta_fast", 32),
        number("beta_slow", 1),
        bool(rope.get("truncate", True)),
    )


def with_yarn(config: Mapping[str, Any], wanted: YarnConfig, positions: int) -> dict[str, Any]:
    """Returns a copy of the config with `model.yarn` applied. `positions` is the model's context length before that."""
    rope = rope_settings(config)
    if rope_kind(rope) not in ("default", "yarn"):
        raise DgpoError(f"model.yarn cannot be combined with its {rope_kind(rope)} rope scaling; unset model.yarn")
    original = wanted.original_positions or rope.get("original_max_position_embeddings") or positions
    ours = {"rope_type": "yarn", "factor": wanted.factor, "original_max_position_embeddings": original}
    key = rope_key(config)
    kept = {name: value for name, value in (config.get(key) or {}).items() if name != "type"}
    return {**config, key: kept | ours, "max_position_embeddings": int(wanted.factor * original)}
