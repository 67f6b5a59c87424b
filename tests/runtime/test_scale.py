"""A cluster's layout on real ranks, under a login shell's limit on open files."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import ROOT, oracle
from support.checkpoints import make_checkpoint
from support.marks import repeat
from support.ranks import rows, write_rows
from support.runs import train
from support.scenario import OBJECTIVE

SHAPE = {"vocab_size": 326, "hidden_size": 128, "num_attention_heads": 16, "num_key_value_heads": 8}


def _keep_gradients_and_die_in_step_two(job):
    from megatron_dgpo.models.mcore.policy import Policy
    from megatron_dgpo.training.checkpoint_saver import Saver

    def step(self, lr, real=Policy.step):
        rank = torch.distributed.get_rank()
        if self.updates and rank == 13:
            os.kill(os.getpid(), signal.SIGKILL)
        if not self.updates:
            gradients = dict(self.gradients())
            if rank == 0:
                torch.save(gradients, job.config.output_dir / "gradients")
        return real(self, lr)

    def save(self, progress, real=Saver.save):
        real(self, progress)
        self.wait()

    Policy.step, Saver.save = step, save


def first_job(path):
    train(json.loads(Path(path).read_text()), prepare=_keep_gradients_and_die_in_step_two)


def limited(files, *arguments):
    command = ["bash", "-c", f'ulimit -Sn {files}; exec "$@"', "-", sys.executable, *map(str, arguments)]
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    return subprocess.run(command, capture_output=True, text=True, timeout=3000, env=os.environ | {"PYTHONPATH": path})


@pytest.mark.parametrize(
    ("data", "files"),
    [
        repeat(2, 32),
        repeat(4, 64),
        pytest.param(16, 256, marks=pytest.mark.scale),
    ],
)
def test_it_generates_trains_exactly_saves_is_killed_and_resumes_at_another_size(
    tmp_path, data, files, record_property
):
    (tmp_path / "r.py").write_text("import zlib\ndef f(p, r, a): return zlib.crc32(r.encode()) % 7")
    policy = make_checkpoint(tmp_path / "policy", tokenizer=True, **SHAPE)
    reference, run = make_checkpoint(tmp_path / "reference", drift=0.4, **SHAPE), tmp_path / "run"
    settings = {
        "output_dir": str(run),
        "model": {"path": str(policy), "reference_path": str(reference), "dtype": "float32"},
        "parallel": {"tensor": 4, "pipeline": 2, "data": data, "timeout_minutes": 20},
        "data": {"train": str(write_rows(tmp_path / "d.jsonl", [{"prompt": f"{n} +"} for n in range(99)]))},
        "algorithm": {"tau": OBJECTIVE["tau"], "kappa": OBJECTIVE["kappa"]},
        "reward": {"function": f"{tmp_path}/r.py:f", "workers": 1},
        "rollout": {"group_size": 4, "max_response_tokens": 8, "temperature": 0.7, "record": True},
        "train": {"steps": 2, "prompts_per_step": 2 * data, "lr": 1e-3, "recompute": 1},
        "checkpoint": {"every": 1, "export_every": 1},
    }
    (config := tmp_path / "config.yaml").write_text(json.dumps(settings))
    driver = "import sys, megatron_dgpo.runtime.setup, runtime.test_scale as test; test.first_job(sys.argv[1])"
    killed = limited(files, "-c", driver, config)
    assert "rank 13 was killed by SIGKILL" in killed.stderr, killed.stdout + killed.stderr

    models, found = [oracle.load(folder) for folder in (policy, policy, reference)], torch.load(run / "gradients")
    first = [row for row in rows(run / "rollouts.jsonl") if row["step"] == 1]
    expected = oracle.update(*models, first, **OBJECTIVE)["gradients"]
    record_property("worst", worst := max(oracle.relative_error(found[name], x) for name, x in expected.items()))
    assert worst < 1e-4 and len(first) == 8 * data

    smaller = f"parallel={{tensor: 8, pipeline: 1, data: {max(1, data // 4)}}}"
    resumed = limited(files, "-m", "megatron_dgpo", "train", config, smaller)
    assert (resumed.returncode, resumed.stderr) == (0, "") and "resuming after step 1" in resumed.stdout
    moved = oracle.load(run / "exports/step-000001")
    second = [row for row in rows(run / "rollouts.jsonl") if row["step"] == 2]
    gradients = oracle.update(moved, moved, models[2], second, **OBJECTIVE)["gradients"]
    norm = torch.cat([x.flatten() for x in gradients.values()]).norm().item()
    assert [row["step"] for row in rows(run / "metrics.jsonl")] == [1, 2] and len(second) == len(first)
    assert rows(run / "metrics.jsonl")[1]["grad_norm"] == pytest.approx(norm, rel=1e-4)
