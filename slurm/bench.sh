#!/bin/bash
# A few steps of a recipe on your GPUs, then their time and memory beside the plan's:
#     sbatch [--nodes=N] slurm/bench.sh RECIPE.yaml [dotted.key=value ...]
#SBATCH --job-name=dgpo-bench
#SBATCH --nodes=2
#SBATCH --gres=gpu:8
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=06:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --no-requeue
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append

trap 'signalled=$SECONDS' USR1  # Slurm's signal may come at once, and launch.sh acts on it
# sbatch runs a copy of this file from another folder, so Slurm is asked where the original is.
original=${DGPO_ROOT:+$DGPO_ROOT/slurm/launch.sh}
original=${original:-$0}
[[ -e $(dirname "$original")/launch.sh ]] ||
    original=$(timeout -k 5 60 scontrol show job "$SLURM_JOB_ID" | sed -n '/^ *Command=/{s///;s/\.sh .*//;p;q}')
# shellcheck source=slurm/launch.sh
source "$(dirname "$original")/launch.sh" || { echo "error: set DGPO_ROOT to the megatron-dgpo checkout" >&2; exit 1; }

[[ ${1:-} == *.y*ml && $1 != *=* ]] || fail "name the recipe first, then any overrides"
[[ " $*" != *" output_dir="* ]] || fail "a benchmark has a folder of its own, so that it cannot touch a run's"
after_the_run() { plan "$@" --run="$output"; }
DGPO_MAX_RESTARTS=0
train 2 "$1" train.steps=3 'data.eval={}' 'checkpoint={every: 1000, keep_best: null, export_every: null}' "${@:2}" \
    "output_dir=runs/bench-${SLURM_JOB_ID:-0}"
