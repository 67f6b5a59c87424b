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


def rope_settings(config: Mapping[str, Any]) -> Mapping[str, Any]:
    """transformers 4 wrote rope_theta and rope_scaling; transformers 5 puts both in rope_parameters."""
    return config.get("rope_scaling") or config.get("rope_parameters") or {}


def rope_kind(rope: Mapping[str, Any]) -> str:
    return rope.get("rope_type") or rope.get("type") or "default"


def read_yarn(rope: Mapping[str, Any], positions: int) -> Yarn:
    if unknown := sorted(key for key in rope.keys() - _KNOWN if rope[key] is not None):
        raise DgpoError(f"YaRN with {unknown[0]} is not supported")

    def number(key: str, default: float | None, least: float = 0) -> float:
        value: Any = default if rope.get(key) is None else rope[key]
        if type(value) not in (int, float) or not 0 < value < math.inf or value < least:
            raise DgpoError(f"YaRN's {key} must be a {'number from 1' if least else 'positive number'}, not {value!r}")
        return float(value)

    factor = number("factor", None, 1)
    return Yarn(
        factor,
        int(number("original_max_position_embeddings", positions, 1)),
        number("attention_factor", 1 + 0.1 * math.log(factor)),
        number("beta_fast", 32),
        number("beta_slow", 1),
        bool(rope.get("truncate", True)),
    )


def with_yarn(config: Mapping[str, Any], wanted: YarnConfig, positions: int) -> dict[str, Any]:
    """Applies `model.yarn` to a config.json, under the key that it already uses. `positions` is its own limit."""
    rope = rope_settings(config)
    if rope_kind(rope) not in ("default", "yarn"):
        raise DgpoError(f"model.yarn cannot be combined with its {rope_kind(rope)} rope scaling")
    original = wanted.original_positions or rope.get("original_max_position_embeddings") or positions
    ours = {"rope_type": "yarn", "factor": wanted.factor, "original_max_position_embeddings": original}
    key = "rope_parameters" if rope and rope is config.get("rope_parameters") else "rope_scaling"
    kept = {name: value for name, value in rope.items() if name != "type"}
    return {**config, key: kept | ours, "max_position_embeddings": int(wanted.factor * original)}
