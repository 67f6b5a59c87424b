"""The best policy, and exports at an interval, outlive the checkpoints that are pruned."""

import json
import re
import time

import pytest
import torch
from support.checkpoints import read_tensors
from support.ranks import rows, write_rows
from support.runs import log_all, train

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.training.job import prepare_job

SCORES = [0.1, 0.2, 0.6, 0.6, 0.3, 0.4]


@pytest.fixture
def settings(tiny_model, tmp_path):
    (tmp_path / "r.py").write_text(
        "import zlib\ndef f(p, r, a): return {'score': (x := zlib.crc32(r.encode()) % 7), 'accuracy': x > 0}\n"
        "def no(p, r, a): return -1"
    )
    data = str(write_rows(tmp_path / "d.jsonl", [{"prompt": f"problem {n}"} for n in range(3)]))
    return {
        "output_dir": str(tmp_path / "run"),
        "model": {"path": str(tiny_model), "dtype": "float32"},
        "data": {"train": data, "eval": {"few": data}},
        "reward": {"function": f"{tmp_path}/r.py:f", "workers": 1},
        "rollout": {"group_size": 4, "max_response_tokens": 4},
        "train": {"steps": 3, "prompts_per_step": 2, "lr": 1e-3},
        "eval": {"every": 1, "samples": 1},
        "checkpoint": {"every": 1, "keep": 1, "keep_best": "eval/few/avg", "export_every": 2},
    }


def _score_by_the_list(job):
    from megatron_dgpo.training.evaluation.held_out import HeldOutAccuracy

    def evaluate(self, step, real=HeldOutAccuracy.evaluate):
        return dict.fromkeys(real(self, step), SCORES[step])

    HeldOutAccuracy.evaluate = evaluate


def test_the_best_is_the_first_highest_also_across_a_resume(settings, tmp_path):
    run = tmp_path / "run"
    for steps in (3, 5):
        assert train(settings, f"train.steps={steps}", "parallel.tensor=2", prepare=_score_by_the_list) == 0
    record = json.loads((run / "best/best.json").read_text())
    assert (record["step"], record["metric"], record["score"]) == (2, "eval/few/avg", 0.6)
    assert [path.name for path in (run / "checkpoints").iterdir()] == ["step-000005"]
    second, fourth = map(read_tensors, sorted((run / "exports").iterdir()))
    torch.testing.assert_close(read_tensors(run / "best"), second, rtol=0, atol=0)
    assert not torch.equal(second["model.norm.weight"], fourth["model.norm.weight"])

    assert train(settings, "train.steps=6", "checkpoint.keep_best=eval/*/pass") == 0
    torch.testing.assert_close(read_tensors(run / "best-earlier-1"), second, rtol=0, atol=0)
    assert json.loads((run / "best/best.json").read_text())["score"] == rows(run / "eval.jsonl")[-1]["eval/few/pass"]


@pytest.mark.parametrize(("key", "message"), [("eval/many/avg", "has no set many"), ("reward/mean", "eval/NAME/avg")])
def test_a_score_that_will_never_come_is_refused(settings, key, message):
    with pytest.raises(DgpoError, match=message):
        prepare_job(make_config(settings, [f"checkpoint.keep_best={key}"]))


def _wait_for_a_progress_line(job):
    """Step 2 samples no token until a progress line has described it, however slow or fast the machine is."""
    from megatron_dgpo.rollout.engines import transformers_engine
    from megatron_dgpo.runtime.heartbeat import HEARTBEAT

    def sample(*args, real=transformers_engine.sample):
        log, deadline = job.config.output_dir.parent / "log", time.monotonic() + 120
        while HEARTBEAT.name == "step 2, generating" and not re.search(
            "step 2, generating.* 8 running", log.read_text()
        ):
            assert time.monotonic() < deadline
            time.sleep(0.02)
        return real(*args)

    transformers_engine.sample = sample
    log_all(job)


def test_a_run_says_how_far_it_is_and_that_it_learns_nothing(settings, tmp_path):
    plain = "checkpoint={keep_best: null, export_every: null, every: 9}", "data.eval={}", "report.progress_seconds=0.15"
    assert train(settings, *plain, f"reward.function={tmp_path}/r.py:no", prepare=_wait_for_a_progress_line) == 0
    log = (tmp_path / "log").read_text()
    assert re.search(
        r"step 2, generating: \d of 2 groups kept.*; \d responses done, 8 running, [\d,]+ tokens a second", log
    )
    assert log.count("learning nothing") == 1 and "step 3: for 3 steps every group's rewards have been equal" in log
