"""Cuts logits into tiles that suit each device, and computes the matrix products that make the tiles."""

import os
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

import torch
from torch import Tensor

# (tokens, vocabulary rows). A CPU tile stays in cache; a CUDA tile is large enough to hide the kernel launches.
TILE_SHAPES = {"cpu": (1024, 1024), "cuda": (4096, 8192)}
# Up to this much of each model's logits is kept for a backward pass that reads them. It projects the rest again.
KEPT_BYTES = {"cpu": 2**28, "cuda": 2**31}
_STRIP_ELEMENTS = 2**16


def device_kind(device: torch.device) -> str:
    return "cpu" if device.type == "cpu" else "cuda"


def triton_kernels(tile: Tensor) -> ModuleType | None:
    """Returns the Triton kernels on CUDA or in Triton's interpreter, but None for float64 or if DGPO_TRITON=0."""
    wanted = tile.is_cuda or os.environ.get("TRITON_INTERPRET") == "1"
    return _load_kernels() if wanted and tile.dtype != torch.float64 and os.environ.get("DGPO_TRITON") != "0" else None


@cache
def _load_kernels() -> ModuleType | None:
    return import_module("megatron_dgpo.algorithm.head.kernels") if find_spec("triton") else None


def strips(tile: Tensor) -> list[slice]:
    """Cuts a CPU tile into strips of a few tokens, so that a chain of elementwise steps stays in the CPU's cache."""
    height = _STRIP_ELEMENTS * torch.get_num_threads() // tile.shape[1] if tile.is_cpu else len(tile)
    return cut(len(tile), max(1, height))


def tile_slices(tokens: int, rows: int, device: torch.device) -> tuple[list[slice], list[slice]]:
    """Returns the token ranges and the vocabulary ranges whose pairs cover a [tokens, rows] matrix."""
    height, width = TILE_SHAPES[device_kind(device)]
    return cut(tokens, height), cut(rows, width)


def cut(total: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def sum_dtype(tensor: Tensor) -> torch.dtype:
    """Returns the dtype of statistics and accumulated gradients: fp32, or float64 for float64 inputs."""
    return torch.promote_types(tensor.dtype, torch.float32)


@cache
def cpu_multiplies_bfloat16() -> bool:
    return torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()


def operand_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Returns the dtype for a matmul's inputs: `dtype`, or at least fp32 on a CPU that would have to emulate it."""
    native = device.type != "cpu" or (dtype == torch.bfloat16 and cpu_multiplies_bfloat16())
    return dtype if native else torch.promote_types(dtype, torch.float32)


def operand(tensor: Tensor) -> Tensor:
    return tensor.to(operand_dtype(tensor.dtype, tensor.device))


def product(left: Tensor, right: Tensor) -> Tensor:
    """Returns `left @ right`. On CUDA the result is the fp32 accumulator, but a CPU's bf16 units round it to bf16."""
    wide = sum_dtype(left)
    if left.is_cuda and left.dtype != wide:
        return torch.mm(left, right, out_dtype=wide)
    return torch.mm(left, right)


def add_product(total: Tensor, left: Tensor, right: Tensor) -> None:
    """Computes `total += left @ right`, where `total` is in `sum_dtype`."""
    if left.dtype == total.dtype:
        total.addmm_(left, right)
    else:
        total.add_(product(left, right))
