# shellcheck shell=bash
# The launcher that the job scripts source. docs/cluster.md lists the DGPO_* variables that steer it.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
say() { echo "$(date '+%m-%d %H:%M:%S') launcher: $*"; }
fail() { echo "error: $*" >&2; exit 1; }

# The environment: your own file, or else the checkout's .venv, or else the one that sbatch was called in.
if [[ -n ${DGPO_SETUP:-} ]]; then
    # shellcheck source=/dev/null
    source "$DGPO_SETUP" || fail "DGPO_SETUP=$DGPO_SETUP could not be sourced"
elif [[ -z ${DGPO_CONTAINER:-} && -x $root/.venv/bin/dgpo ]] && ! command -v dgpo >/dev/null; then
    PATH=$root/.venv/bin:$PATH
fi
set -u
[[ -n ${DGPO_CONTAINER:-} ]] || command -v dgpo >/dev/null ||
    fail "dgpo is not on PATH; activate its environment, or set DGPO_SETUP"

# Sets the commands. A container sees the checkout, the current folder, DGPO_MOUNTS and the folder given here.
use_environment() {
    local mounts=$root,$PWD${DGPO_MOUNTS:+,$DGPO_MOUNTS}${1:+,$1}
    python=(python3) srun_options=(--kill-on-bad-exit --cpu-bind=none --export=ALL)
    case ${DGPO_CONTAINER:-} in
        "") ;;
        *.sif) python=(apptainer exec --nv --bind "$mounts" "$DGPO_CONTAINER" python3) ;;
        *) srun_options+=(--container-image="$DGPO_CONTAINER" --container-mounts="$mounts" --container-workdir="$PWD") ;;
    esac
    dgpo=("${python[@]}" -m megatron_dgpo)
}
use_environment
ranks_per_node=${DGPO_RANKS_PER_NODE:-${SLURM_GPUS_ON_NODE:-8}}

# Defaults for H20 nodes. A value that is already set wins.
export CUDA_DEVICE_MAX_CONNECTIONS=${CUDA_DEVICE_MAX_CONNECTIONS:-1}  # Megatron's overlap needs kernels in order
export NCCL_CUMEM_ENABLE=${NCCL_CUMEM_ENABLE:-0}                      # trainer and servers must agree on this
export NCCL_NVLS_ENABLE=${NCCL_NVLS_ENABLE:-0}                        # needs cuMem, and memory for each group
export NCCL_IB_TIMEOUT=${NCCL_IB_TIMEOUT:-22}                         # rides out a congested fabric
export NCCL_DEBUG=${NCCL_DEBUG:-WARN}
export TORCH_NCCL_ASYNC_ERROR_HANDLING=${TORCH_NCCL_ASYNC_ERROR_HANDLING:-1}  # a dead peer ends the job
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-4} PYTHONUNBUFFERED=1
# Hundreds of ranks that compile into one home folder corrupt each other's caches, or queue for its locks.
caches=/tmp/dgpo-$UID
export TRITON_CACHE_DIR=${TRITON_CACHE_DIR:-$caches/triton} VLLM_CACHE_ROOT=${VLLM_CACHE_ROOT:-$caches/vllm}
export FLASHINFER_WORKSPACE_BASE=${FLASHINFER_WORKSPACE_BASE:-$caches} CUDA_CACHE_PATH=${CUDA_CACHE_PATH:-$caches/cuda}
ulimit -S -n hard -l hard 2>/dev/null  # for srun itself; each rank raises its own

# Runs a command once: here, or on the first node if it needs Slurm's container plug-in.
once() {
    if [[ -n ${DGPO_CONTAINER:-} && $DGPO_CONTAINER != *.sif ]]; then
        srun "${srun_options[@]}" --nodes=1 --ntasks=1 "$@"
    else
        "$@"
    fi
}

# on_nodes NODE,NODE TASKS_PER_NODE COMMAND...: starts a job step in the background and sets $step to its process.
on_nodes() {
    local list=$1 each=$2 commas=${1//[^,]/}
    shift 2
    local count=$((${#commas} + 1))
    srun "${srun_options[@]}" --nodelist="$list" --nodes=$count --ntasks=$((count * each)) --ntasks-per-node="$each" \
        "$@" &
    step=$!
}

# One rank on each GPU of the training nodes. Returns their exit status.
run_ranks() {
    [[ -z $signalled ]] || return 1
    # A port of its own for each step, below the range that the kernel hands out.
    export MASTER_ADDR=${nodes[0]} MASTER_PORT=$((20000 + (SLURM_JOB_ID * 16 + ++steps) % 10000))
    on_nodes "$(IFS=,; echo "${nodes[*]}")" "$ranks_per_node" "${dgpo[@]}" "$@"
    ranks=$step
    while kill -0 "$ranks" 2>/dev/null; do
        if [[ -n $last_moment ]] && (($(date +%s) > last_moment)); then  # Slurm never requeues a job that times out
            say "the time limit is too close to wait for the step in progress"
            return 1
        fi
        sleep 1
    done
    wait "$ranks"
    local status=$?
    ranks=
    return $status
}

warned() {
    local end
    signalled=1
    if [[ -n $ranks ]]; then kill -USR1 "$ranks"; fi
    end=$(SLURM_TIME_FORMAT=%s squeue --noheader --jobs="$job" --format=%e)
    if [[ $end =~ ^[0-9]+$ ]]; then last_moment=$((end - 120)); fi
    say "got SIGUSR1: stopping"
}

enter_allocation() {
    mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
    all_nodes=("${nodes[@]}")
    steps=0 ranks='' signalled='' terminated='' last_moment=''
    # The last task of an array has the array's own number, which would name all of its tasks.
    job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
    job=${job:-$SLURM_JOB_ID}
    trap warned USR1
    trap 'signalled=1 terminated=1' TERM  # Slurm sends this one to the ranks itself
    say "job $SLURM_JOB_ID, attempt $((${SLURM_RESTART_COUNT:-0} + 1)), on $SLURM_JOB_NODELIST"
}

# How many of $1 nodes generate, when the engine is vllm_server. The others hold whole replicas of $2 ranks.
generation_nodes() {
    local half=$(($1 / 2)) count=$((($1 * ${generation_eighths:-4} + 4) / 8))
    while ((count < half && ($1 - count) * ranks_per_node % $2)); do ((count++)); done
    count=${DGPO_GENERATION_NODES:-$((count < half ? count : half))}
    ((count > 0 && count < $1)) || fail "$count of $1 nodes would generate; each side needs at least one"
    echo "$count"
}

# Gives the last nodes to vLLM servers, and sets $urls to the override that names them.
start_servers() {
    local count=$1 tensor=$2 port=$((10000 + SLURM_JOB_ID % 500 * 16)) host address n list=() addresses=()
    shift 2
    ((ranks_per_node % tensor == 0)) || fail "rollout.vllm.tensor ($tensor) must divide a node's $ranks_per_node GPUs"
    local hosts=("${all_nodes[@]: -count}") each=$((ranks_per_node / tensor))
    for host in "${hosts[@]}"; do
        # Looked up from here: on the node itself, its name may stand for loopback.
        address=$(scontrol show node "$host" | sed -n 's/.*NodeAddr=\([^ ]*\).*/\1/p')
        read -r address _ < <(getent ahostsv4 "$address") || fail "cannot find the address of $host"
        addresses+=("$address")
        for ((n = 0; n < each; n++)); do list+=("http://$address:$((port + n))"); done
    done
    urls=("rollout.server.urls=[$(IFS=,; echo "${list[*]}")]")
    DGPO_SERVER_SECRET=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
    export DGPO_SERVER_SECRET
    # A server that dies must not take the others with it.
    on_nodes "$(IFS=,; echo "${hosts[*]}")" $each --kill-on-bad-exit=0 --wait=0 --output="$output/server-%t.log" \
        --open-mode=append bash "$root/slurm/server.sh" "$tensor" $port "${addresses[*]}" \
        "${dgpo[@]}" serve "$@"
    # shellcheck disable=SC2064
    trap "kill $step 2>/dev/null" EXIT
}

doctor() { [[ ${DGPO_DOCTOR:-1} == 0 ]] || run_ranks doctor "$@"; }

requeue() {
    say "requeueing: $1"
    scontrol requeue "$job" || fail "Slurm refused to requeue the job; the same sbatch command resumes it"
    exit 0
}

plan() {
    once "${dgpo[@]}" plan "$@" --gpus=$(((total - generating) * ranks_per_node)) --gpus-per-node="$ranks_per_node" \
        --server-gpus=$((generating * ranks_per_node)) --gpu-memory="${DGPO_GPU_MEMORY:-96}"
}

after_the_run() { :; }

# train DEFAULT_NODES CONFIG [overrides]. Outside a job, this only checks what the job would do.
train() {
    local total=${SLURM_JOB_NUM_NODES:-${DGPO_NODES:-$1}} settings output engine tensor tp cp pp ep generating=0 urls=()
    shift
    local keys=(output_dir rollout.engine rollout.vllm.tensor parallel.tensor parallel.context parallel.pipeline parallel.expert)
    settings=$(once "${dgpo[@]}" config "$@" "${keys[@]/#/--get=}") || exit
    { read -r output; read -r engine; read -r tensor; read -r tp; read -r cp; read -r pp; read -r ep; } <<<"$settings"
    local stage=$((tp * cp))  # the fewest ranks that a pipeline stage can have
    while ((stage % ep)); do stage=$((stage + tp * cp)); done
    local least=$((stage * pp)) layout=TP$tp
    if ((cp > 1)); then layout+=" x CP$cp"; fi
    layout+=" x PP$pp"
    if ((ep > 1)); then layout+=" with EP$ep"; fi
    if [[ $engine == vllm_server ]]; then generating=$(generation_nodes "$total" "$least") || exit; fi
    if [[ -z ${SLURM_JOB_ID:-} ]]; then
        plan "$@" || exit
        once "${dgpo[@]}" train "$@" --check || exit
        say "nothing was queued; start this script with sbatch"
        exit 0
    fi

    enter_allocation
    local attempt=${SLURM_RESTART_COUNT:-0} training=("${nodes[@]:0:total-generating}")
    ((${#training[@]} * ranks_per_node % least == 0)) ||
        fail "$layout does not divide the $((${#training[@]} * ranks_per_node)) GPUs that would train"
    mkdir -p "$output" || exit
    use_environment "$(realpath "$output")"
    if ((attempt == 0)); then once "${dgpo[@]}" train "$@" --check || exit; fi
    # The doctor sees the generation nodes too, if the layout can spread over them.
    ((total * ranks_per_node % least == 0)) || nodes=("${training[@]}")
    if doctor "$@" parallel.data=null; then
        nodes=("${training[@]}")
        if ((generating)); then start_servers "$generating" "$tensor" "$@"; fi
        local before
        before=$(stat -c %y "$output/status" 2>&1)
        run_ranks train "$@" "${urls[@]}"
        if [[ $(stat -c %y "$output/status" 2>&1) != "$before" && $(<"$output/status") == finished ]]; then
            say "finished"
            after_the_run "$@"
            exit 0
        fi
    elif ((attempt == 0)) && [[ -z $signalled ]]; then  # later, the likely cause is one bad node
        fail "dgpo doctor failed, so training was not started"
    fi
    if [[ -n $terminated ]]; then
        say "cancelled or preempted; unless Slurm brings the job back, the same sbatch command resumes it"
        exit 0
    fi

    # Attempts that end with no new checkpoint are counted, so neither a crash nor a short time limit loops for ever.
    local record=$output/.restarts newest seen='' count=0 limit=${DGPO_MAX_RESTARTS:-3} checkpoints
    checkpoints=("$output"/checkpoints/step-*)
    newest=$SLURM_JOB_ID/${checkpoints[-1]##*/}
    if [[ -e $record ]]; then read -r seen count <"$record"; fi
    [[ $seen == "$newest" ]] || count=0
    ((limit > 0)) || fail "the run is not finished, and may not restart; see above"
    ((count < limit)) || fail "$limit restart(s) in a row brought no new checkpoint; see the errors above"
    echo "$newest $((count + 1))" >"$record" || fail "cannot count restarts in $record; is the disk full?"
    requeue "the run is not finished"
}

# evaluate ARGUMENTS of dgpo eval, which keeps its generations and so goes on after a requeue.
evaluate() {
    [[ -n ${SLURM_JOB_ID:-} ]] || fail "start this script with sbatch"
    enter_allocation
    doctor && run_ranks eval "$@" && exit 0
    [[ -n $signalled && -z $terminated ]] && ((${SLURM_RESTART_COUNT:-0} < ${DGPO_MAX_RESTARTS:-3})) || exit 1
    requeue "the evaluation is not finished"
}
