"""A pretended CUDA device. The product and its libraries take their CUDA branches, and the CPU does the arithmetic.

tensors.py      tracks which tensors are on the device, and raises wherever CUDA would
runtime.py      stands in for `torch.cuda`
waits.py        tells which calls would make the host wait for the device
collectives.py  runs NCCL's process groups on gloo, and refuses host tensors and shared GPUs in them
kernels.py      stands in for the kernels that only a GPU has, and runs Triton's in its interpreter
load.py         puts them in place in the ranks' fork server, before Megatron is imported
"""

import os

VARIABLE = "DGPO_PRETEND_CUDA"  # it gives the node's number of GPUs


def is_wanted():
    return bool(os.environ.get(VARIABLE))
