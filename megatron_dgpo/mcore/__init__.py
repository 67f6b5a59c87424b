"""All that knows Megatron. Without CUDA, importing this package first adapts Megatron to CPUs."""

import torch

from megatron_dgpo.mcore import cpu

if not torch.cuda.is_available():
    cpu.adapt_megatron()
