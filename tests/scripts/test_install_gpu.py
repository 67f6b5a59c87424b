"""tools/install_gpu.sh on a made-up node, whose Python, pip and compilers are small scripts. Nothing is installed."""

import os
import subprocess

import pytest
from support import ROOT

PYTHON = """
case "$*" in
*version_info*) echo "$VERSION" ;;
*torch.version.cuda*) cat "$NODE/torch" ;;
*purelib*) echo "$NODE/packages" ;;
*fused_weight_gradient*) test -e "$NODE/has-apex" ;;
*transformer_engine.pytorch*) test -z "$BROKEN" ;;
"-m venv "*) mkdir -p "$3/bin" && cp "$0" "$3/bin/python" && touch "$3/pyvenv.cfg" ;;
"-m pip install "*)
    echo "$* CPATH=$CPATH" >>"$NODE/pip.log"
    test -e "$NODE/torch" || echo "$NEW_TORCH" >"$NODE/torch"
    test -z "$APEX_CUDA_EXT" || touch "$NODE/has-apex" ;;
esac
"""


@pytest.fixture
def install(tmp_path):
    """Runs the script, on a node that suits it but for the variables given."""
    tools = {"python3.12": PYTHON, "nvcc": 'echo "Cuda compilation tools, release $TOOLKIT, V0"', "c++": "exit 0"}
    (tmp_path / "bin").mkdir()
    for name, body in tools.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    for name in ("packages/nvidia/cudnn/include/cudnn.h", "packages/nvidia/nccl/include/nccl.h"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).touch()
    node = {"PATH": f"{tmp_path}/bin:{os.defpath}", "NODE": str(tmp_path), "CUDA_HOME": str(tmp_path)}
    node |= {"VERSION": "3.12", "TOOLKIT": "13.0", "NEW_TORCH": "13.0"}

    def run(*arguments, **variables):
        command = [ROOT / "tools/install_gpu.sh", *arguments]
        return subprocess.run(command, env=node | variables, cwd=tmp_path, capture_output=True, text=True, timeout=60)

    return run


def assert_refused(result, message):
    (error,) = result.stderr.splitlines()
    assert result.returncode == 1 and error.startswith("error: ") and message in error


@pytest.mark.parametrize(
    ("arguments", "variables", "message"),
    [
        ("env --fast", {}, "unknown option --fast"),
        ("env other", {}, "name one folder"),
        ("packages", {}, "neither empty nor a virtual environment"),
        ("env", {"PYTHON": "no-such-python"}, "cannot run no-such-python; set PYTHON"),
        ("env", {"VERSION": "3.11"}, "is Python 3.11, not 3.12"),
        ("env", {"CXX": "no-such-compiler"}, "no C++ compiler"),
        ("env", {"CXX": "false"}, "cannot compile C++20"),
        ("env", {"CUDA_HOME": "packages"}, "no working nvcc in packages/bin"),
        ("env", {"TOOLKIT": "12.8"}, "nvcc is CUDA 12.8, but torch is built for CUDA 13.0"),
        ("env --apex", {"TOOLKIT": "13.1"}, "Apex builds only with torch's own CUDA 13.0"),
        ("env --apex", {"APEX_SOURCE": "apex"}, "APEX_SOURCE apex is not a checkout"),
    ],
)
def test_a_refusal_is_one_line_and_comes_before_any_change(install, tmp_path, arguments, variables, message):
    assert_refused(install(*arguments.split(), **variables), message)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bin", "packages"]


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"NEW_TORCH": "12.8"}, "nvcc is CUDA 13.0, but torch is built for CUDA 12.8"),
        ({"NEW_TORCH": "None"}, "is built without CUDA"),
        ({"BROKEN": "1"}, "Transformer Engine does not load"),
    ],
)
def test_what_pip_brought_is_checked_too(install, variables, message):
    assert_refused(install("env", **variables), message)


def test_a_missing_header_is_named(install, tmp_path):
    (tmp_path / "packages/nvidia/nccl/include/nccl.h").unlink()
    assert_refused(install("env"), "no nccl.h")


def test_the_order_of_an_install_and_of_a_second_one(install, tmp_path):
    source = tmp_path / "apex/csrc/megatron/fused_weight_gradient_dense.cpp"
    source.parent.mkdir(parents=True)
    source.touch()
    for _ in range(2):
        assert install("env", "--apex", APEX_SOURCE="apex").returncode == 0
    calls = (tmp_path / "pip.log").read_text().splitlines()
    package, engine, cublas = f"{ROOT.resolve()}[vllm]", "[transformer-engine]", "--no-deps nvidia-cublas=="
    for call, expected in zip(
        calls, [package, engine, f" {tmp_path}/apex ", cublas, package, engine, cublas], strict=True
    ):
        assert expected in call
    assert calls[1].endswith(f"CPATH={tmp_path}/packages/nvidia/cudnn/include:{tmp_path}/packages/nvidia/nccl/include")
