#!/usr/bin/env bash
# Install a GPU node's environment: this package, vLLM and Transformer Engine. It needs no GPU itself.
set -euo pipefail

usage() {
    cat <<'END'
usage: tools/install_gpu.sh [--apex] [FOLDER]

Installs into the virtual environment FOLDER (default: .venv in the checkout), which every node must see.
Run it again to finish an interrupted install, or after any other pip install there, but not under a running job.

  --apex                also build NVIDIA's Apex; training does not need it

  PYTHON                Python 3.12 (default: python3.12)
  CUDA_HOME             the CUDA toolkit (default: that of the nvcc on PATH, or /usr/local/cuda)
  CXX                   the C++ compiler (default: c++)
  MAX_JOBS              compilers at once, of about 2 GB each (default: 4)
  APEX_SOURCE           a checkout of Apex to build, instead of the newest on GitHub
  TORCH_CUDA_ARCH_LIST  the GPUs to build Apex for (default: 8.0;9.0+PTX, which is A100, H20 and later)
END
}

# That of torch 2.13 on PyPI. It stands in until the environment has a torch to ask.
EXPECTED_CUDA=13.0
# Transformer Engine 2.21's binary needs cublasLtGroupedMatrixLayoutInit_internal, which torch's cuBLAS 13.1 lacks.
CUBLAS_13='nvidia-cublas==13.2.2.2'
APEX_URL=https://github.com/NVIDIA/apex

fail() {
    echo "error: $*" >&2
    exit 1
}

step() { echo "== $*"; }

pip_install() { "$python" -m pip install "$@"; }

check_python() {
    local interpreter=${PYTHON:-python3.12} remedy="set PYTHON to Python 3.12" version
    if [[ -e $venv/pyvenv.cfg ]]; then
        interpreter=$python remedy="remove $venv or name another folder"
    elif [[ -e $venv && -n $(ls -A "$venv") ]]; then
        fail "$venv is neither empty nor a virtual environment; name another folder"
    fi
    version=$("$interpreter" -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null) ||
        fail "cannot run $interpreter; $remedy"
    [[ $version == 3.12 ]] || fail "$interpreter is Python $version, not 3.12; $remedy"
}

check_compiler() {
    export CXX=${CXX:-c++}
    command -v "${CXX%% *}" >/dev/null || fail "there is no C++ compiler $CXX; install g++ or set CXX"
    # Unquoted, so that it can be "ccache g++".
    $CXX -std=c++20 -fsyntax-only -x c++ - <<<'#include <span>' 2>/dev/null ||
        fail "$CXX cannot compile C++20, which torch's headers are; set CXX to a newer compiler"
}

find_toolkit() {
    if [[ -z ${CUDA_HOME:-} ]]; then
        # nvcc is asked where it lives, because the one on PATH may be a wrapper.
        CUDA_HOME=$(nvcc --dryrun -E -x cu /dev/null 2>&1 | sed -n 's|^#\$ _HERE_=\(.*\)/bin$|\1|p') || true
    fi
    export CUDA_HOME=${CUDA_HOME:-/usr/local/cuda}
    toolkit=$("$CUDA_HOME/bin/nvcc" --version 2>/dev/null | sed -n 's/.*release \([0-9]*\.[0-9]*\).*/\1/p') || true
    [[ $toolkit ]] || fail "there is no working nvcc in $CUDA_HOME/bin; load a CUDA toolkit or set CUDA_HOME"
}

check_toolkit_suits_torch() {
    torch_cuda=$("$python" -c 'import torch; print(torch.version.cuda)' 2>/dev/null) || torch_cuda=$EXPECTED_CUDA
    [[ $torch_cuda != None ]] || fail "the torch in $venv is built without CUDA; remove $venv or name another folder"
    [[ ${toolkit%.*} == "${torch_cuda%.*}" ]] ||
        fail "nvcc is CUDA $toolkit, but torch is built for CUDA $torch_cuda; set CUDA_HOME to a ${torch_cuda%.*}.x toolkit"
    [[ ! $apex || $toolkit == "$torch_cuda" ]] ||
        fail "Apex builds only with torch's own CUDA $torch_cuda, but nvcc is $toolkit; set CUDA_HOME or drop --apex"
}

check_apex_source() {
    if [[ ${APEX_SOURCE:-} ]]; then
        [[ -f $APEX_SOURCE/csrc/megatron/fused_weight_gradient_dense.cpp ]] ||
            fail "APEX_SOURCE $APEX_SOURCE is not a checkout of $APEX_URL"
        apex_source=$(realpath "$APEX_SOURCE") # pip would take a bare "apex" for PyPI's, an unrelated package
    else
        command -v git >/dev/null || fail "--apex needs git, or APEX_SOURCE set to a checkout of $APEX_URL"
        apex_source=git+$APEX_URL
    fi
}

# The toolkit has no cudnn.h or nccl.h. torch's wheels have both, in the versions that will be loaded.
add_wheel_headers() {
    local packages header
    packages=$("$python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    for header in cudnn.h nccl.h; do
        compgen -G "$packages/nvidia/*/include/$header" >/dev/null ||
            fail "torch brought no $header into $packages/nvidia; remove $venv and run this again"
    done
    CPATH=$(printf '%s:' "$packages"/nvidia/*/include)${CPATH:-}
    export CPATH=${CPATH%:}
}

has_apex() { "$python" -c 'import torch, fused_weight_gradient_mlp_cuda' 2>/dev/null; }

root=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
apex='' venv=''
for argument; do
    case $argument in
    --apex) apex=yes ;;
    -h | --help) usage && exit ;;
    -*) fail "unknown option $argument; see --help" ;;
    *)
        [[ ! $venv ]] || fail "name one folder, not both $venv and $argument"
        venv=$argument
        ;;
    esac
done
venv=$(realpath -m "${venv:-$root/.venv}")
python=$venv/bin/python

check_python
check_compiler
find_toolkit
check_toolkit_suits_torch
[[ ! $apex ]] || check_apex_source

step "megatron-dgpo and vLLM, in $venv"
"$python" -m pip --version >/dev/null 2>&1 || "${PYTHON:-python3.12}" -m venv "$venv"
pip_install -e "${root}[vllm]" ninja wheel
check_toolkit_suits_torch
add_wheel_headers
export PATH=$venv/bin:$PATH MAX_JOBS=${MAX_JOBS:-4}

# pip's cache could hold a build for another torch. Unforced, the build first asks GitHub for one, with no timeout.
step "Transformer Engine, compiled $MAX_JOBS files at a time"
NVTE_PYTORCH_FORCE_BUILD=TRUE pip_install --no-build-isolation --no-cache-dir -e "${root}[transformer-engine]"

if [[ $apex ]] && ! has_apex; then
    step "Apex"
    export TORCH_CUDA_ARCH_LIST=${TORCH_CUDA_ARCH_LIST:-8.0;9.0+PTX} # this machine may have no GPU to ask, or another
    APEX_CPP_EXT=1 APEX_CUDA_EXT=1 pip_install --no-build-isolation --no-cache-dir "$apex_source"
    has_apex || fail "Apex was installed without its CUDA kernels; see pip's output above"
fi

# Last, because pip puts torch's own back whenever it resolves torch.
if [[ $torch_cuda == 13.0 ]]; then
    step "a cuBLAS that Transformer Engine can load"
    pip_install --no-deps "$CUBLAS_13"
fi

step "imports"
"$python" -c 'import torch, transformer_engine.pytorch' ||
    fail "Transformer Engine does not load; if torch has changed, pip uninstall transformer-engine-torch and run this again"
echo "Done. On a GPU node, run: $venv/bin/dgpo doctor"
