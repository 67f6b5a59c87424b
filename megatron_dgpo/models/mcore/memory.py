"""Frees the trainer's GPU memory for a colocated vLLM, and keeps some free for NCCL.

torch's caching allocator returns a segment to the driver only when no tensor is left in it. A cached table of one
megabyte can therefore keep a segment of many gigabytes reserved.
"""

import gc
import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager
from functools import cache

import torch
from megatron.core import parallel_state
from megatron.core.models.common.embeddings import RotaryEmbedding
from torch import Tensor, nn

from megatron_dgpo.models.mcore.router import Router

_HEADROOM_BYTES = 2 * 10**9
# An all-to-all token dispatcher keeps these from its latest micro-batch, and sets them again for each one.
_DISPATCHER_STATE = ("probs", "routing_map", "reversed_local_input_permutation_mapping", "pad_offsets")

Offloaded = list[tuple[torch.UntypedStorage, torch.UntypedStorage]]
"""This pairs each emptied storage on the device with its copy on the host."""


def offload(tensors: Iterable[Tensor]) -> Offloaded:
    """Copies the tensors' storages to the CPU and frees the originals. Do not read them until `restore` is called.

    The tensors themselves are not moved, so that every view and reference to them stays valid.
    """
    offloaded = []
    for storage in (tensor.untyped_storage() for tensor in tensors):
        if size := storage.nbytes():
            copy = torch.empty(size, dtype=torch.uint8, pin_memory=storage.is_cuda).untyped_storage()
            copy.copy_(storage, non_blocking=True)
            storage.resize_(0)
            offloaded.append((storage, copy))
    return offloaded


def restore(offloaded: Offloaded) -> None:
    for storage, copy in offloaded:
        storage.resize_(copy.nbytes()).copy_(copy, non_blocking=True)


def separate_segments(device: torch.device) -> AbstractContextManager[None]:
    """Returns a context that allocates on a separate CUDA stream, in its own segments. Synchronise before leaving it.

    A segment belongs to the stream that allocated it, so its unused end is never given to another stream's tensor.
    """
    return torch.cuda.stream(_allocation_stream(device) if device.type == "cuda" else None)


@cache
def _allocation_stream(device: torch.device) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)


def clear_caches(models: Iterable[nn.Module], device: torch.device) -> None:
    """Drops every tensor that a forward or backward pass has left behind. The next pass makes them again."""
    for module in (module for model in models for module in model.modules()):
        if isinstance(module, Router):
            vars(module).pop("batch", None)
        if hasattr(module, "input_tensor"):  # It holds what the previous pipeline stage sent last.
            module.set_input_tensor(None)  # type: ignore[operator]
        if dispatcher := getattr(module, "token_dispatcher", None):
            vars(dispatcher).update(dict.fromkeys(vars(dispatcher).keys() & _DISPATCHER_STATE))
    RotaryEmbedding.forward.cache_clear()
    parallel_state.get_global_memory_buffer().buffer.clear()
    if te := sys.modules.get("transformer_engine.pytorch"):
        te.module.base._dummy_wgrads.clear()
        te.cpp_extensions.gemm.get_cublas_workspace.cache_clear()
    if device.type == "cuda":
        gc.collect()  # A tensor in a reference cycle would stay until the collector's next full pass.


def reserved_unallocated_bytes(device: torch.device) -> int:
    """Returns the memory that torch's allocator holds with no tensor in it."""
    return torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


def keep_headroom(device: torch.device) -> None:
    """Releases torch's cached memory if the GPU is nearly full, since NCCL allocates its own buffers for each new peer.

    `set_per_process_memory_fraction` cannot do this, because it also counts the memory of a sleeping vLLM.
    """
    if device.type == "cuda" and torch.cuda.mem_get_info(device)[0] < _HEADROOM_BYTES:
        torch.cuda.empty_cache()
