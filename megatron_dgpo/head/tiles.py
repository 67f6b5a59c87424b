"""How logits are cut into tiles on each device, and the matrix products that make them."""

from functools import cache

import torch
from torch import Tensor

# (tokens, vocabulary rows). A CPU tile stays in cache; a CUDA tile is large enough to hide the kernel launches.
TILE_SHAPES = {"cpu": (1024, 1024), "cuda": (4096, 8192)}


def tile_slices(tokens: int, rows: int, device: torch.device) -> tuple[list[slice], list[slice]]:
    """The token ranges and the vocabulary ranges whose pairs cover a [tokens, rows] matrix."""
    height, width = TILE_SHAPES["cpu" if device.type == "cpu" else "cuda"]
    return _cut(tokens, height), _cut(rows, width)


def _cut(total: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def sum_dtype(tensor: Tensor) -> torch.dtype:
    """Statistics and accumulated gradients are fp32, or float64 for float64 inputs."""
    return torch.promote_types(tensor.dtype, torch.float32)


@cache
def cpu_multiplies_bfloat16() -> bool:
    return torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()


def operand_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The type in which `device` multiplies values of `dtype` fastest. Widening is exact, and beats emulated bf16."""
    native = device.type != "cpu" or (dtype == torch.bfloat16 and cpu_multiplies_bfloat16())
    return dtype if native else torch.promote_types(dtype, torch.float32)


def operand(tensor: Tensor) -> Tensor:
    return tensor.to(operand_dtype(tensor.dtype, tensor.device))


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` in `sum_dtype`. cuBLAS hands over its fp32 accumulator; a CPU's bf16 units round it first."""
    wide = sum_dtype(left)
    if left.is_cuda and left.dtype != wide:
        return torch.mm(left, right, out_dtype=wide)
    return torch.mm(left, right).to(wide)


def add_product(total: Tensor, left: Tensor, right: Tensor) -> None:
    """`total += left @ right`, where `total` is in `sum_dtype`."""
    if left.dtype == total.dtype:
        total.addmm_(left, right)
    else:
        total.add_(product(left, right))
