"""The program behind tools/check_gpu.sh and `make wheels`. It imports only Python's standard library."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGES = "site-packages"
"""The wheels are installed into a folder of this name. Under any other, dill would pickle their modules by value."""


class SetupError(Exception):
    """No check can run on this machine. The message names the cause and the remedy."""
