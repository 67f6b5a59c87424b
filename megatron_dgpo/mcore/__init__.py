"""Only this package imports Megatron. Without CUDA, importing it first adapts Megatron to CPUs."""

import torch

from megatron_dgpo.mcore import cpu

if not torch.cuda.is_available():
    cpu.adapt_megatron()
