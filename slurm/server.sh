#!/bin/bash
# One task of the generation nodes, for launch.sh: server.sh GPUS FIRST_PORT "ADDRESS OF EACH NODE" COMMAND...
gpus=$1 port=$(($2 + SLURM_LOCALID))
read -ra addresses <<<"$3"
shift 3
IFS=, read -ra visible <<<"${CUDA_VISIBLE_DEVICES-$(seq -s, 0 15)}"
CUDA_VISIBLE_DEVICES=$(IFS=,; echo "${visible[*]:SLURM_LOCALID*gpus:gpus}")
export CUDA_VISIBLE_DEVICES
exec "$@" --host="${addresses[SLURM_NODEID]}" --port=$port
