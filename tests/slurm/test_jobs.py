"""The shipped scripts, unedited, on a real two-node Slurm. They are given overrides for a tiny model."""

import re
from pathlib import Path

import pytest
from rollout.engines.vllm_suite.jobs import small_job
from support import ROOT
from support.installs import call, install
from support.marks import repeat
from support.ranks import rows

from megatron_dgpo.models.files.convert import convert

pytestmark = pytest.mark.slurm
SCRIPTS, REWARDS = ROOT / "slurm", Path(__file__).with_name("rewards.py")


def tiny(folder, reward, *more):
    settings = small_job(folder, "vllm")
    convert(settings["model"]["path"], folder / "converted")
    return [
        "output_dir=the run",  # relative to where sbatch is called, and with a space
        "model={path: converted, max_positions: 512, dtype: float32}",
        "parallel={tensor: 1, pipeline: 2}",
        "data={train: data.jsonl, eval: {}, prompt_template: null}",
        f"reward={{function: '{REWARDS}:{reward}', overlong_buffer: 0, workers: 1}}",
        "rollout={group_size: 4, max_response_tokens: 12, stop_token_ids: [0], vllm: {tensor: 1}}",
        "train={steps: 8, prompts_per_step: 2, prompts_per_update: 1, lr: 0.001}",
        "checkpoint.every=100",
        *more,
    ]


class Job:
    def __init__(self, cluster, folder, *arguments, **variables):
        self.cluster = cluster
        self.number = cluster.run("sbatch", "--parsable", "--nodes=2", *arguments, cwd=folder, **variables)
        self.log = folder / f"{cluster.job(self.number)['JobName']}-{self.number}.log"

    def ended(self):
        return self.cluster.job(self.number)["JobState"] in ("COMPLETED", "FAILED", "CANCELLED")

    def wait_for(self, text):
        self.cluster.wait(lambda: self.ended() or (self.log.exists() and text in self.log.read_text()), self.log)
        assert text in self.log.read_text(), self.log.read_text()

    def finish(self, state, restarts=0):
        self.cluster.wait(self.ended, self.log)
        record = self.cluster.job(self.number)
        assert (record["JobState"], int(record["Restarts"])) == (state, restarts), self.log.read_text()
        return self.log.read_text()


@pytest.mark.parametrize("doctor", [False, repeat(True)])  # the job on two kinds of node below also runs the doctor
def test_the_32b_script_is_signalled_before_its_time_limit_requeues_resumes_and_finishes(cluster, tmp_path, doctor):
    variables = {} if doctor else {"DGPO_DOCTOR": "0"}
    job = Job(cluster, tmp_path, SCRIPTS / "dgpo_32b.sh", *tiny(tmp_path, "slow_until_requeued"), **variables)
    job.wait_for("step 1/8")
    cluster.run("scontrol", "update", f"JobId={job.number}", "TimeLimit=30")  # within the script's own warning
    job.wait_for("got SIGUSR1")
    cluster.run("scontrol", "update", f"JobId={job.number}", "TimeLimit=600")
    first, second = job.finish("COMPLETED", restarts=1).split("attempt 2, on n[1-2]")
    assert "Traceback" not in first + second
    if doctor:
        assert all(part.count("ok  ") == 9 and "vllm: log-probabilities within" in part for part in (first, second))
        assert re.search(r"[1-9]\d* preemptions, and [1-9]\d* responses", first)
    stopped_at = first.split("stopped by SIGUSR1 after step ")[1].partition(";")[0]
    assert f"resuming after step {stopped_at} " in second and "TP1 x PP2 x DP1" in second
    metrics = rows(tmp_path / "the run/metrics.jsonl")
    assert [row["step"] for row in metrics] == list(range(1, 9)) and (tmp_path / "the run/hf/config.json").exists()
    assert all(row["rollout/logprob_gap"] < 1e-4 for row in metrics) and metrics[int(stopped_at)]["hellinger/mean"] > 0


@pytest.mark.parametrize("source", ["wheel", repeat("git")])
def test_an_install_writes_a_recipe_that_runs_without_the_checkout(cluster, tmp_path, source):
    packages, folder = install(source, tmp_path), tmp_path / "my run"
    call(tmp_path / "env/bin/dgpo", "init", "paper/7b_grpo", folder, cwd=tmp_path)
    (tmp_path / "setup").write_text(
        f"source {tmp_path}/env/bin/activate; python3 -c 'import megatron_dgpo; print(megatron_dgpo)'"
    )
    overrides = tiny(folder, "varied", "rollout.engine=transformers", "train.steps=1")
    job = Job(cluster, folder, "slurm/paper_7b_grpo.sh", *overrides, DGPO_SETUP=f"{tmp_path}/setup", DGPO_DOCTOR="0")
    log = job.finish("COMPLETED")
    assert str(packages) in log and "grpo: credit uniform" in log and (folder / "the run/hf/config.json").exists()


def test_generation_on_a_node_of_its_own(cluster, tmp_path):
    overrides = tiny(tmp_path, "varied", "parallel.pipeline=1", "train.steps=3")
    log = Job(cluster, tmp_path, SCRIPTS / "dgpo_32b_overlapped.sh", *overrides).finish("COMPLETED")
    assert "vllm_server: log-probabilities within" in log and "generating on http://127.0.0.2:" in log
    assert re.search(r"[1-9]\d* preemptions, and [1-9]\d* responses went on across .* reached 1 other node", log)
    metrics = rows(tmp_path / "the run/metrics.jsonl")
    assert max(row["rollout/staleness_max"] for row in metrics) == 1
    assert all(row["rollout/probe_gap"] < 1e-4 for row in metrics) and len(metrics) == 3


def test_restarts_after_a_crash_are_bounded(cluster, tmp_path):
    overrides = tiny(tmp_path, "crashing", "rollout.engine=transformers", "parallel.pipeline=1")
    job = Job(
        cluster, tmp_path, "--nodes=1", SCRIPTS / "dgpo_7b.sh", *overrides, DGPO_DOCTOR="0", DGPO_MAX_RESTARTS="1"
    )
    log = job.finish("FAILED", restarts=1)
    assert log.count("RuntimeError: a crash") == 2 and "1 restart(s) in a row brought no new checkpoint" in log


@pytest.mark.long
def test_a_step_that_cannot_end_before_the_time_limit_is_left_and_the_job_requeued(cluster, tmp_path):
    overrides = tiny(tmp_path, "stuck_until_requeued", "rollout.engine=transformers", "train.steps=1")
    job = Job(cluster, tmp_path, SCRIPTS / "dgpo_7b.sh", *overrides, DGPO_DOCTOR="0")
    cluster.wait((tmp_path / "stuck").exists, job.log)
    cluster.run("scontrol", "update", f"JobId={job.number}", "TimeLimit=2")
    cluster.run("scancel", "--batch", "--signal=USR1", job.number)
    job.wait_for("too close to wait")
    cluster.run("scontrol", "update", f"JobId={job.number}", "TimeLimit=600")
    assert "launcher: finished" in job.finish("COMPLETED", restarts=1)


@pytest.mark.long  # test_stalls.py names a frozen rank, and the crash above is requeued in the same way
def test_a_frozen_rank_is_named_and_the_job_requeued(cluster, tmp_path):
    small = "rollout.engine=transformers", "train.steps=2", "parallel.stall_minutes=0.3"
    overrides = tiny(tmp_path, "freezing_its_rank_until_requeued", *small)
    log = Job(cluster, tmp_path, SCRIPTS / "dgpo_7b.sh", *overrides, DGPO_DOCTOR="0").finish("COMPLETED", restarts=1)
    assert re.search(r"the job has stalled: rank 1 on n2 \(.*\) has given no sign of life", log)
    assert list(tmp_path.glob("the run/stall-*.txt")) and "launcher: finished" in log


@pytest.mark.long
def test_the_benchmark_job_prints_measured_beside_planned(cluster, tmp_path):
    overrides = tiny(tmp_path, "varied", "rollout.engine=transformers", "parallel.pipeline=1", "train.steps=2")[1:]
    arguments = "--nodes=1", SCRIPTS / "bench.sh", ROOT / "examples/one_node.yaml", *overrides
    job = Job(cluster, tmp_path, *arguments, DGPO_DOCTOR="0")
    assert "measured / planned" in job.finish("COMPLETED")
    assert len(rows(tmp_path / f"runs/bench-{job.number}/metrics.jsonl")) == 2


def test_a_mistake_is_not_requeued(cluster, tmp_path):
    log = Job(cluster, tmp_path, SCRIPTS / "dgpo_32b.sh", "train.step=3", "reward.function=a/b.sh:c").finish("FAILED")
    assert log == "error: unknown setting train.step; did you mean train.steps?\n"


@pytest.mark.parametrize("gpus", [repeat(1), 2])
def test_a_job_starts_one_rank_on_each_gpu_that_it_asked_for(cluster, tmp_path, gpus):
    small = "rollout.engine=transformers", "parallel.pipeline=1", "train.steps=1"
    script = SCRIPTS / "one_node.sh", *tiny(tmp_path, "noting_its_gpus", *small)
    variables = {"DGPO_DOCTOR": "0", "DGPO_RANKS_PER_NODE": ""}
    short = "--time=10", "--signal=B:USR1@30"  # within the script's own margin, but not within this one
    job = Job(cluster, tmp_path, "--nodes=1", f"--gres=gpu:{gpus}", *short, *script, **variables)
    log = job.finish("COMPLETED")
    assert f"starting {gpus} rank(s) of dgpo train" in log and f"TP1 x PP1 x DP{gpus}" in log
    seen = [len(file.read_text().split(",")) for file in tmp_path.glob(f"gpus-{job.number}-*")]
    assert seen == [gpus] * gpus


def test_a_time_limit_within_the_margin_is_one_error_and_is_not_requeued(cluster, tmp_path):
    overrides = tiny(tmp_path, "varied", "rollout.engine=transformers", "parallel.pipeline=1")
    scripts = [SCRIPTS / "one_node.sh"], [SCRIPTS / "eval.sh", ROOT / "examples/one_node.yaml"]
    for job in [Job(cluster, tmp_path, "--nodes=1", "--time=5", *script, *overrides) for script in scripts]:
        log = job.finish("FAILED")
        (error,) = re.findall("error.*", log)
        assert "time limit of 5 minute(s)" in error and "longer --time" in error and "--signal" in error
        assert "rank(s) of dgpo" not in log


def test_a_signal_during_the_setup_requeues_the_job(cluster, tmp_path):
    setup = tmp_path / "setup.sh"
    setup.write_text("[[ -z ${SLURM_RESTART_COUNT:-} ]] || exit 0\nkill -USR1 $$\n")  # the second attempt does nothing
    overrides = tiny(tmp_path, "varied", "rollout.engine=transformers")
    log = Job(cluster, tmp_path, SCRIPTS / "dgpo_7b.sh", *overrides, DGPO_SETUP=str(setup)).finish(
        "COMPLETED", restarts=1
    )
    assert (
        "SIGUSR1 asked the job to stop" in log
        and "rank(s) of dgpo" not in log
        and "error:" not in log.split("requeueing")[0]
    )


@pytest.mark.long
def test_the_evaluation_job_with_vllm_on_both_nodes(cluster, tmp_path):
    overrides = tiny(tmp_path, "varied", "data.eval.tiny=data.jsonl", "eval.samples=1", "--output=scores")
    log = Job(cluster, tmp_path, SCRIPTS / "eval.sh", SCRIPTS.parent / "examples/dgpo_7b.yaml", *overrides).finish(
        "COMPLETED"
    )
    assert (
        "all checks passed" in log
        and "Avg@1" in log
        and [row["problem"] for row in rows(tmp_path / "scores/tiny.jsonl")] == list(range(200))
    )


@pytest.mark.long
def test_the_audit_job_with_vllm_on_both_nodes(cluster, tmp_path):
    overrides = tiny(tmp_path, "varied", "train.steps=1")
    Job(cluster, tmp_path, SCRIPTS / "dgpo_7b.sh", *overrides, DGPO_DOCTOR="0").finish("COMPLETED")
    log = Job(cluster, tmp_path, "--nodes=2", SCRIPTS / "audit.sh", "the run", "--prompts=4", DGPO_DOCTOR="0").finish(
        "COMPLETED"
    )
    assert "rank(s) of dgpo audit on 2 node(s)" in log and "budget is too small to conclude" in log
    assert rows(tmp_path / "the run/audit/step-000001/audit.json")[0]["prompts"] == 4


@pytest.mark.long
def test_a_sweep_gives_each_task_its_recipe_and_folder(cluster, tmp_path):
    recipes = [SCRIPTS.parent / f"examples/paper/7b_{name}.yaml" for name in ("grpo", "tau_0.1")]
    small = ["rollout={engine: transformers, dynamic_sampling: false}", "parallel.pipeline=1", "train.steps=1"]
    arguments = [
        "--array=0-1",
        "--nodes=1",
        "--wait",
        SCRIPTS / "sweep.sh",
        *recipes,
        *tiny(tmp_path, "varied", *small)[1:],
    ]
    cluster.run("sbatch", *arguments, cwd=tmp_path, DGPO_DOCTOR="0")
    grpo, sharp = (rows(tmp_path / "runs/sweep" / recipe.stem / "metrics.jsonl")[0] for recipe in recipes)
    assert "tau" not in grpo and sharp["tau"] == 0.1
