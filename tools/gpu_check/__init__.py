"""The program behind tools/check_gpu.sh and `make wheels`. It imports only Python's standard library."""

from pathlib import Path

ROOT = Path(__file__).parents[2]


class SetupError(Exception):
    """No check can run on this machine. The message names the cause and the remedy."""
