"""Transformer Engine's real Python on CPUs.

install.py  puts its wheel into a folder, with CUDA taken out
kernels.py  stands in for its compiled extension
load.py     joins the two in the ranks' fork server, before Megatron is imported
watch.py    records what each rank entered
"""

import sys
from pathlib import Path

MARKER = "adapted-to-cpus"


def on_path():
    """A real installation does not count: it cannot run here."""
    return any(Path(folder, MARKER).exists() for folder in sys.path)
