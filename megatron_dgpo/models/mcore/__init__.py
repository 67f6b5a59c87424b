"""Only this package imports Megatron. Without CUDA, importing it first adapts Megatron to CPUs."""

import sys

import torch

from megatron_dgpo.models.mcore import cpu

# Python 3.11 gets megatron-core 0.16, which names torch.jit.script but never calls it. torch 2.16 lacks that name.
if sys.version_info < (3, 12):
    vars(torch.jit).setdefault("script", lambda function: function)
if not torch.cuda.is_available():
    cpu.adapt_megatron()
