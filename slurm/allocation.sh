# shellcheck shell=bash
# The part of launch.sh that deals with Slurm: the job's nodes and GPUs, its steps, its signals and its requeue.
# shellcheck disable=SC2034,SC2154  # the two files share their variables, which shellcheck follows from launch.sh

# Runs a query of Slurm or of the name service, either of which may never answer.
bounded() {
    timeout --foreground --kill-after=5 60 "$@"
    local status=$?
    if ((status == 124 || status == 137)); then say "$1 gave no answer in 60 seconds" >&2; fi
    return $status
}

# Prints fields of this job, named as for squeue --Format. Times are in seconds since the epoch.
job_fields() {
    local IFS=,
    SLURM_TIME_FORMAT=%s bounded squeue --noheader --jobs="$job" --Format="${*/%/:500}"
}

# Sets $ranks_per_node, and $step_gres to the --gres of every step. An exclusive job owns all of a node's GPUs, however
# few it asked for, and SLURM_GPUS_ON_NODE counts those. So the ranks follow the request, which is $1 or in the
# environment, and the steps ask for their GPUs by number.
count_gpus() {
    local owned=${SLURM_GPUS_ON_NODE:-0} asked='' kind=gpu others='' item items
    IFS=, read -ra items <<<"${SLURM_GPUS_PER_NODE:+gpu:${SLURM_GPUS_PER_NODE%%,*},}$1"
    for item in "${items[@]#gres[:/]}"; do
        case $item in
            gpu | gpu[:=]*)
                [[ -z $asked ]] || continue  # --gpus-per-node comes first, and replaces the script's --gres
                kind=$item asked=1
                if [[ $item =~ ^(.*)[:=]([0-9]+)$ ]]; then kind=${BASH_REMATCH[1]} asked=${BASH_REMATCH[2]}; fi
                ;;
            N/A | none) ;;
            *) others+=,${item/=/:} ;;
        esac
    done
    if [[ -z $asked && ${SLURM_GPUS:-} =~ ([0-9]+)$ ]]; then
        asked=$((BASH_REMATCH[1] / SLURM_JOB_NUM_NODES))
        ((BASH_REMATCH[1] % SLURM_JOB_NUM_NODES == 0)) ||
            fail "--gpus=$SLURM_GPUS does not divide evenly among $SLURM_JOB_NUM_NODES nodes; use --gres=gpu:N"
    fi
    asked=$((${asked:-0} > 0 && ${asked:-0} < owned ? asked : owned))
    ranks_per_node=${DGPO_RANKS_PER_NODE:-$((asked ? asked : 8))}
    ((owned)) || return 0  # this Slurm does not manage GPUs
    ((ranks_per_node <= owned)) ||
        fail "DGPO_RANKS_PER_NODE=$ranks_per_node exceeds the job's $owned GPU(s) on a node; lower it, or ask for more"
    step_gres=$kind:$((ranks_per_node > asked ? ranks_per_node : asked))$others
    # srun would read these as options, and then divide or bind the GPUs differently.
    unset SLURM_GPUS SLURM_GPUS_PER_NODE SLURM_GPUS_PER_SOCKET SLURM_GPUS_PER_TASK SLURM_NTASKS_PER_GPU SLURM_GPU_BIND \
        SLURM_TRES_PER_TASK SLURM_TRES_BIND
}

read_allocation() {
    local names start request
    names=$(bounded scontrol show hostnames "$SLURM_JOB_NODELIST") || fail "Slurm did not list the job's nodes"
    mapfile -t nodes <<<"$names"
    all_nodes=("${nodes[@]}")
    # The last task of an array has the array's own number, which would name all of its tasks.
    job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
    job=${job:-$SLURM_JOB_ID}
    attempt=${SLURM_RESTART_COUNT:-0} steps=0 began='' time_limit=''
    read -r start end_time request <<<"$(job_fields StartTime EndTime tres-per-node)"
    [[ -n $start ]] || say "squeue failed, so the time limit is not checked and all of the job's GPUs are used"
    if [[ $start$end_time =~ ^[0-9]+$ ]]; then time_limit=$((end_time - start)); fi
    count_gpus "$request"
}

# Slurm does not tell a job its --signal, and sbatch's command line may have replaced the script's. So a time limit
# within the margin is known by its effect: the signal comes as the job starts. Where the script's own margin makes that
# likely, this waits for the next of Slurm's checks of time limits, which are 30 seconds apart.
check_time_limit() {
    local margin
    margin=$(sed -n '/^#SBATCH *--signal=.*@\([0-9]\+\).*/{s//\1/p;q}' "$0")
    if ((attempt == 0 && time_limit > 0 && time_limit <= ${margin:-0} + 60)); then
        while ((SECONDS < 35)) && ! stopping; do sleep 1; done
    fi
    refuse_short_time_limit
}

# Fails if the first attempt was signalled before its work began, or in its first minute, as every attempt would be.
# The signal has another cause if the job is being preempted, or if the limit exceeds the largest margin, 65535 seconds.
refuse_short_time_limit() {
    [[ -n $signalled && -z $terminated ]] || return 0
    ((attempt == 0 && time_limit > 0 && time_limit <= 65535 + 60)) || return 0
    [[ -z $began ]] || ((signalled <= 60)) || return 0
    [[ $(job_fields PreemptTime) != [1-9]* ]] || return 0
    fail "the time limit of $((time_limit / 60)) minute(s) leaves no time to work: SIGUSR1, the signal to stop" \
        "before that limit, came as the job started. Give sbatch a longer --time, or --signal=B:USR1@SECONDS with" \
        "SECONDS well below $time_limit. The job is not requeued."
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

# run_ranks SUBCOMMAND ARGUMENTS...: one rank of dgpo on each GPU of $nodes. Returns their exit status.
run_ranks() {
    ! stopping || return 1
    [[ $1 == doctor ]] || began=1
    say "starting $((${#nodes[@]} * ranks_per_node)) rank(s) of dgpo $1 on ${#nodes[@]} node(s)"
    # A port of its own for each step, below the range that the kernel hands out.
    export MASTER_ADDR=${nodes[0]} MASTER_PORT=$((20000 + (SLURM_JOB_ID * 16 + ++steps) % 10000))
    on_nodes "$(IFS=,; echo "${nodes[*]}")" "$ranks_per_node" "${dgpo[@]}" "$@"
    local ranks=$step forwarded='' end
    while kill -0 "$ranks" 2>/dev/null; do
        if [[ -n $signalled && $signalled != "$forwarded" ]]; then
            forwarded=$signalled
            kill -USR1 "$ranks" 2>/dev/null
            read -r end <<<"$(job_fields EndTime)"  # the limit may have changed since the job started
            end_time=${end:-$end_time}
            say "got SIGUSR1: stopping"
        fi
        # Slurm never requeues a job that times out.
        if [[ -n $forwarded && $end_time =~ ^[0-9]+$ ]] && (($(date +%s) > end_time - 120)); then
            say "the time limit is too close to wait for the step in progress"
            return 1
        fi
        sleep 1
    done
    wait "$ranks"
}

requeue() {
    say "requeueing: $1"
    # A requeue sends SIGTERM to the whole job, which may end scontrol before it returns.
    bounded scontrol requeue "$job" || [[ -n $terminated ]] ||
        fail "Slurm did not requeue the job; the same sbatch command resumes it"
    exit 0
}
