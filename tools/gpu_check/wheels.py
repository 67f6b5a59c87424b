"""Downloads the wheels that the checks need, and later installs those that a machine lacks into a temporary folder.

The wheels suit the Python version and the kind of processor that download them.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from gpu_check import ROOT, SetupError

WHEELS, LARGE_WHEELS = ROOT / ".wheels", ROOT / ".wheels-large"
# Larger wheels, such as pyarrow's, are kept apart. Most machines with torch have them, so they can be left behind.
_LARGE_BYTES = 4 * 2**20
_FOR_TESTS = ["pytest", "hypothesis", "peft", "accelerate"]
_PEERS = ["trl==1.21.0", "verl==0.9.1", "liger-kernel==0.8.7", "peft", "accelerate", "datasets>=4.7"]
_ON_THE_MACHINE = {"torch", "transformers"}
_REQUIRING_TORCH = {*_ON_THE_MACHINE, "megatron-core", "peft", "accelerate", "trl", "liger-kernel", "verl"}


def _name(requirement: str) -> str:
    return re.split(r"[^\w.-]", requirement)[0]


def _dependencies() -> list[str]:
    return tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]


def _pip_calls(requirements: list[str]) -> list[list[str]]:
    """Returns the arguments of two calls, neither of which looks at torch's own requirements.

    Those are gigabytes, and a working machine may have other versions of them, as after tools/install_gpu.sh.
    """
    alone = [one for one in requirements if _name(one) in _REQUIRING_TORCH]
    return [["--no-deps", *alone], [one for one in requirements if one not in alone]]


def download() -> None:
    wanted = [one for one in (*_dependencies(), *_FOR_TESTS, *_PEERS, "pip") if _name(one) not in _ON_THE_MACHINE]
    with tempfile.TemporaryDirectory() as folder:
        pip = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:", "--dest", folder]
        for arguments in _pip_calls(wanted):
            subprocess.run([*pip, *arguments], check=True)
        for target in (WHEELS, LARGE_WHEELS):
            shutil.rmtree(target, ignore_errors=True)
            target.mkdir()
        for wheel in Path(folder).iterdir():
            is_large = wheel.stat().st_size > _LARGE_BYTES and not wheel.name.startswith("megatron_core")
            shutil.move(wheel, LARGE_WHEELS if is_large else WHEELS)
    for target in (WHEELS, LARGE_WHEELS):
        sizes = [wheel.stat().st_size for wheel in target.iterdir()]
        print(f"{target.name}/ has {len(sizes)} wheels for Python {_python()}, {sum(sizes) / 2**20:.0f} MiB in all")


def install_missing(site: Path, with_peers: bool) -> list[str]:
    """Installs into `site` what this Python lacks, or has in an unsuitable version. Returns those packages."""
    if not WHEELS.is_dir():
        return []
    missing = []
    for arguments in _pip_calls([*_dependencies(), *(_PEERS if with_peers else _FOR_TESTS)]):
        plan = json.loads(_pip_install("--dry-run", "--report=-", *arguments))["install"]
        missing += [f"{one['metadata']['name']}=={one['metadata']['version']}" for one in plan]
    if missing:
        _pip_install("--no-deps", "--no-compile", f"--target={site}", *missing)
    return missing


def _pip_install(*arguments: str) -> str:
    """Runs the pip in .wheels/, since the machine may have none. It ignores the machine's own settings for pip."""
    pip = next(WHEELS.glob("pip-*.whl"), None)
    if pip is None:
        raise SetupError(f"{WHEELS} is incomplete; run `make wheels` again")
    sources = [f"--find-links={folder}" for folder in (WHEELS, LARGE_WHEELS) if folder.is_dir()]
    command = [sys.executable, str(pip / "pip"), "--isolated", "install", "--quiet", "--no-index", *sources, *arguments]
    result = subprocess.run(command, env=os.environ | {"PIP_CONFIG_FILE": os.devnull}, capture_output=True, text=True)
    if result.returncode:
        cause = next((line for line in result.stderr.splitlines() if line.startswith("ERROR: ")), result.stderr)
        raise SetupError(
            f"the wheels do not complete this machine's Python {_python()} ({cause.removeprefix('ERROR: ').strip()}). "
            f"It needs its own torch and transformers. For the rest, run `make wheels WHEELS_PYTHON=python{_python()}` "
            f"where there is a network, and copy both {WHEELS.name}/ and {LARGE_WHEELS.name}/"
        )
    return result.stdout


def _python() -> str:
    return f"{sys.version_info.major}.{sys.version_info.minor}"


if __name__ == "__main__":
    try:
        download()
    except subprocess.CalledProcessError:
        sys.exit(f"error: the pip of {sys.executable} could not download the wheels; its message is above")
