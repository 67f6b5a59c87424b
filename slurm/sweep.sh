#!/bin/bash
# One task of a job array for each recipe. Overrides apply to all; each run goes to DGPO_SWEEP_DIR/RECIPE.
#     sbatch --array=0-3 slurm/sweep.sh examples/paper/7b_{grpo,dapo,fipo,dgpo}.yaml [dotted.key=value ...]
#SBATCH --job-name=dgpo-sweep
#SBATCH --nodes=2
#SBATCH --gres=gpu:8
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=24:00:00
#SBATCH --signal=B:USR1@4500
#SBATCH --requeue
#SBATCH --output=%x-%A_%a.log
#SBATCH --open-mode=append

trap 'signalled=$SECONDS' USR1  # Slurm's signal may come at once, and launch.sh acts on it
# sbatch runs a copy of this file from another folder, so Slurm is asked where the original is.
original=${DGPO_ROOT:+$DGPO_ROOT/slurm/launch.sh}
original=${original:-$0}
[[ -e $(dirname "$original")/launch.sh ]] ||
    original=$(timeout -k 5 60 scontrol show job "$SLURM_JOB_ID" | sed -n '/^ *Command=/{s///;s/\.sh .*//;p;q}')
# shellcheck source=slurm/launch.sh
source "$(dirname "$original")/launch.sh" || { echo "error: set DGPO_ROOT to the megatron-dgpo checkout" >&2; exit 1; }

recipes=()
while [[ ${1:-} == *.y*ml && $1 != *=* ]]; do
    recipes+=("$1")
    shift
done
((${#recipes[@]})) || fail "name the recipes first, then any overrides"
[[ " $*" != *" output_dir="* ]] || fail "each recipe needs a folder of its own; set DGPO_SWEEP_DIR, not output_dir"
twice=$(basename -a "${recipes[@]%.*}" | sort | uniq -d)
[[ -z $twice ]] || fail "two recipes are called $twice, and would share a folder"
run() { train 2 "$1" "${@:2}" "output_dir=${DGPO_SWEEP_DIR:-runs/sweep}/$(basename "${1%.*}")"; }

if [[ -z ${SLURM_JOB_ID:-} ]]; then
    for recipe in "${recipes[@]}"; do (run "$recipe" "$@") || exit; done
    exit 0
fi
recipe=${recipes[${SLURM_ARRAY_TASK_ID:-${#recipes[@]}}]:-}
[[ -n $recipe ]] || fail "these ${#recipes[@]} recipes need sbatch --array=0-$((${#recipes[@]} - 1))"
run "$recipe" "$@"
