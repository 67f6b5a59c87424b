"""Sets this process's resource limits, environment defaults and warning filters. Import it before any library."""

import os
import sys

from megatron_dgpo.runtime.library_warnings import filter_warnings
from megatron_dgpo.runtime.limits import raise_limits

if hasattr(sys.stdout, "reconfigure"):  # a prompt in a message must not end a job whose locale is ASCII
    sys.stdout.reconfigure(errors="backslashreplace")

raise_limits()
os.environ.setdefault("TOKENIZERS_PARALLELISM", "false")
# Megatron overlaps tensor-parallel communication with compute only when kernels launch in order.
os.environ.setdefault("CUDA_DEVICE_MAX_CONNECTIONS", "1")
if not os.environ.get("DGPO_VERBOSE"):
    filter_warnings()
