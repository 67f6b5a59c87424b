"""Only this package imports Megatron. Without CUDA, importing it first adapts Megatron to CPUs."""

import sys

import torch

from megatron_dgpo.mcore import cpu

if sys.version_info < (3, 12):  # Its megatron-core names torch.jit.script, which torch 2.16 lacks, but never calls it.
    vars(torch.jit).setdefault("script", lambda function: function)
if not torch.cuda.is_available():
    cpu.adapt_megatron()
