#!/usr/bin/env bash
# Check this checkout on a machine with one or more GPUs, with that machine's own python3 and no network:
#     tools/check_gpu.sh tests OUT [CHECK ...]
#     tools/check_gpu.sh speed OUT [CHECK ...]
# --help lists the checks and the options.
set -euo pipefail

tools=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    { echo "error: python3 must be Python 3.11 or later; activate the environment that has torch" >&2; exit 1; }
PYTHONPATH=$tools${PYTHONPATH:+:$PYTHONPATH} exec python3 -P -m gpu_check "$@"
