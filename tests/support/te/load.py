"""Importing this loads Transformer Engine on a pretended H20. It must come before `megatron_dgpo.models.mcore`, which
otherwise hides Transformer Engine from Megatron on a machine with no GPU."""

import os
import sys
from contextlib import nullcontext
from importlib import import_module
from types import SimpleNamespace
from unittest.mock import Mock

import torch
from support.te import kernels


class PretendCuda:
    """What the edited Transformer Engine has for torch.cuda. Its other names are needed only as annotations."""

    nvtx = SimpleNamespace(range=lambda *_: nullcontext(), range_push=lambda *_: None, range_pop=lambda: None)

    Event = current_stream = Mock()  # the CPU's work is done in order
    stream = staticmethod(nullcontext)

    def __getattr__(self, name):
        return getattr(torch.cuda, name)

    def is_available(self):
        return True

    def current_device(self):
        return "cpu"

    def get_device_capability(self, device=None):
        return 9, 0

    def get_device_properties(self, device=None):
        return SimpleNamespace(major=9, minor=0, multi_processor_count=78)

    def is_current_stream_capturing(self):
        return False


os.environ.update(
    TORCH_COMPILE_DISABLE="1",  # Megatron's SwiGLU would be compiled on every rank
    NVTE_TORCH_COMPILE="0",
    NVTE_MASKED_SOFTMAX_FUSION="0",  # the unfused attention then takes its softmax from torch
)
torch.pretend_cuda = PretendCuda()
sys.modules["transformer_engine_torch"] = kernels
sys.modules["transformer_engine.pytorch.onnx_extensions"] = Mock()  # for export only; it would need ONNX installed
import_module("transformer_engine.pytorch")
import_module("megatron.core.extensions.transformer_engine").TEDotProductAttention.cp_stream = Mock()
ring = import_module("transformer_engine.pytorch.attention.dot_product_attention.context_parallel")


def _exchange(*arguments, begin=ring.flash_attn_p2p_communicate):
    """The ring waits twice for each transfer. NCCL allows that, and gloo would wait for another."""
    for request in begin(*arguments):
        request.wait()
    return []


ring.flash_attn_p2p_communicate = _exchange
