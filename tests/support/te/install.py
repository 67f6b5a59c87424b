"""Install Transformer Engine's pure-Python wheel into a folder, and edit it there to run on CPUs. For tests only.

With `--cuda` after the folder it keeps its CUDA code, for the pretended device of `support.cuda`.
"""

import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from support import ROOT
from support.te import MARKER

# (files, text, replacement). No edit touches what is computed, or which kernel is chosen for bf16.
NO_BINARY = [
    ("common/__init__.py", 'if "NVTE_PROJECT_BUILDING" not in os.environ or', "if False and"),
    ("pytorch/__init__.py", 'load_framework_extension("torch")', ""),
]
NO_CUDA = [
    # Its device is the CPU. Everyone else in the process keeps the real torch.cuda.
    ("pytorch/**/*.py", 'torch.device("cuda", torch.cuda.current_device())', 'torch.device("cpu")'),
    ("pytorch/**/*.py", "torch.cuda.", "torch.pretend_cuda."),
    ("pytorch/**/*.py", '"cuda"', '"cpu"'),
    ("pytorch/**/*.py", ".is_cuda", ".is_cpu"),
    ("pytorch/**/*.py", ".cuda()", ".cpu()"),
    # Let fp32 into the fused attention, so that the oracles can hold the same code to 1e-4.
    (
        "pytorch/attention/dot_product_attention/utils.py",
        "qkv_dtype not in [torch.bfloat16, torch.float16, torch.float8_e4m3fn]",
        "qkv_dtype not in [torch.bfloat16, torch.float16, torch.float8_e4m3fn, torch.float32]",
    ),
    (
        "pytorch/attention/dot_product_attention/backends.py",
        "x.dtype in [torch.float16, torch.bfloat16]",
        "x.dtype in [torch.float16, torch.bfloat16, torch.float32]",
    ),
]


def pinned():
    """The version that GPU nodes get, without the extra that would compile it."""
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    (requirement,) = extras["transformer-engine"]
    return re.sub(r"\[.*]", "", requirement)


def install(folder, edits):
    if (folder / "transformer_engine").is_dir():  # pip would leave the edited files in place
        shutil.rmtree(folder)
    options = ["-q", "--no-compile", "--no-deps", "--target", folder]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, pinned(), "einops"], check=True)
    for pattern, old, new in edits:
        files = [path for path in (folder / "transformer_engine").glob(pattern) if old in path.read_text()]
        if not files:
            sys.exit(f"{pinned()} has no {old!r} in {pattern}; update the edits in {__file__}")
        for path in files:
            path.write_text(path.read_text().replace(old, new))
    (folder / MARKER).touch()


if __name__ == "__main__":
    install(Path(sys.argv[1]), NO_BINARY if "--cuda" in sys.argv else NO_BINARY + NO_CUDA)
