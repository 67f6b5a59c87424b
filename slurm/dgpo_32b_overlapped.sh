#!/bin/bash
# DGPO on Qwen2.5-32B, with 3 nodes in 8 (or DGPO_GENERATION_NODES) generating while the rest train:
#     sbatch [--nodes=N] slurm/dgpo_32b_overlapped.sh [dotted.key=value ...]
#SBATCH --job-name=dgpo-32b-overlapped
#SBATCH --nodes=16
#SBATCH --gres=gpu:8
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=24:00:00
#SBATCH --signal=B:USR1@4800
#SBATCH --requeue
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

generation_eighths=3  # as dgpo plan recommends
train 16 "${DGPO_CONFIG:-$root/examples/dgpo_32b_overlapped.yaml}" "$@"
