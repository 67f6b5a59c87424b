"""Installs the package as a user would."""

import subprocess
import sys
import sysconfig
from pathlib import Path

from support import ROOT


def call(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def install(source, tmp_path):
    """Returns the packages of a new environment that borrows this one's dependencies, but cannot see the checkout."""
    call(sys.executable, "-m", "venv", tmp_path / "env")
    python = tmp_path / "env/bin/python"
    packages = call(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip()
    if source == "wheel":
        call(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)
    target = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    call(python, "-m", "pip", "install", "--no-deps", target)
    Path(packages, "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert packages in call(python, "-c", "import megatron_dgpo; print(megatron_dgpo.__file__)", cwd=tmp_path)
    return Path(packages)
