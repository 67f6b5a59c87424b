"""Merges a LoRA adapter into its base's weights, for the rollout engines and for exports.

A small adapter moves a weight by less than half a bf16 step, so rounding W + BA to the nearest value would give W
back, and the engine would sample the base model. The sum is therefore rounded stochastically, which keeps each weight's
expected value. The random numbers depend only on a weight's place, so equal adapters give equal models.
"""

import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from megatron_dgpo.models.files.shape import Lora

_BLOCK_ROWS = 4096  # This bounds the fp32 copy of a large matrix.
NOISE_LIMIT = 2**16  # bf16 lacks the lowest 16 bits of fp32.


def round_stochastically(exact: Tensor, noise: Tensor) -> Tensor:
    """Rounds fp32 values to bf16 values in place. Exact bf16 values do not change. `noise` is in [0, NOISE_LIMIT)."""
    exact.view(torch.int32).add_(noise).bitwise_and_(-NOISE_LIMIT)
    return exact


@dataclass(frozen=True)
class LazyTensors(Mapping[str, Tensor]):
    """Maps names to tensors that are read on each access, so that sending a job to the ranks copies no weights."""

    names: Collection[str]
    read: Callable[[str], Any]

    def __getitem__(self, name: str) -> Tensor:
        return self.read(name)[:]

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class Adapter:
    lora: Lora
    tensors: Mapping[str, Tensor]
    """These are the unsharded matrices, with names such as model.layers.0.self_attn.q_proj.lora_A.weight."""
    base: str = ""
    """This is the folder or hub id of the model that it adapts, if that is known."""
    base_identity: str = ""
    """This is a digest of that model's weights. It is empty if another trainer made the adapter."""

    def merged(self, weights: Iterable[tuple[str, Tensor]]) -> Iterator[tuple[str, Tensor]]:
        return ((name, self.merge(name, weight)) for name, weight in weights)

    def merge(self, name: str, weight: Tensor) -> Tensor:
        """Returns W + scale * B A in the dtype of W, or W itself if it has no adapter."""
        if _matrix_name(name, "A") not in self.tensors:
            return weight
        a, b = (self.tensors[_matrix_name(name, matrix)].to(weight).float() for matrix in "AB")
        generator = torch.Generator().manual_seed(zlib.crc32(name.encode()))
        noise = torch.randint(NOISE_LIMIT, (sum(weight.shape),), generator=generator, dtype=torch.int32).to(
            weight.device
        )
        of_rows, of_columns = noise.split(list(weight.shape))
        result = torch.empty_like(weight)
        for rows in (slice(start, start + _BLOCK_ROWS) for start in range(0, len(weight), _BLOCK_ROWS)):
            exact = torch.addmm(weight[rows].float(), b[rows], a, alpha=self.lora.scale)
            if weight.dtype == torch.bfloat16:
                # These sums are uniform and pairwise independent, which is enough for the errors to average out.
                round_stochastically(exact, (of_rows[rows, None] + of_columns).bitwise_and_(NOISE_LIMIT - 1))
            result[rows] = exact
        return result


def _matrix_name(weight: str, matrix: str) -> str:
    return f"{weight.removesuffix('.weight')}.lora_{matrix}.weight"


@dataclass(frozen=True)
class MergedFiles:
    """Reads a base model's weights with an adapter merged into them, as a run in `run_dtype` would merge it."""

    base: Any
    adapter: Adapter
    run_dtype: torch.dtype

    def read(self, name: str) -> Tensor:
        return self.adapter.merge(name, self.base.read(name)[:].to(self.run_dtype))

    def dtype(self, name: str) -> torch.dtype:
        return self.run_dtype
