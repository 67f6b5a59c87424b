"""The scorer, and the protection around reward functions.

This folder has no __init__.py, because a regular package named `rewards` would shadow a user's rewards.py.
"""

import json
import os
from contextlib import closing

import pytest
from support import ROOT
from support.ranks import rows, write_rows
from support.runs import log_errors, train

from megatron_dgpo.config.schema import RewardConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards.inputs import RewardInput
from megatron_dgpo.rewards.scoring import Scorer


def scorer_for(folder, code, **settings):
    (folder / "r.py").write_text(code)
    return closing(Scorer(RewardConfig(function=f"{folder}/r.py:f", **{"workers": 1} | settings)))


@pytest.mark.parametrize(
    ("code", "message"),
    [("def g(): pass", "has no function f"), ("def f(r): pass", "three arguments"), ("def f(", "SyntaxError")],
)
def test_a_reward_that_cannot_be_called_is_refused(tmp_path, code, message):
    with pytest.raises(DgpoError, match=message):
        scorer_for(tmp_path, code)


@pytest.mark.parametrize("kind", ["def", "async def"])
def test_each_way_to_fail_costs_only_that_response(tmp_path, kind):
    faults = {
        "None": "returned None",
        "float('nan')": "returned nan",
        "1 / 0": "ZeroDivisionError: division by zero",
        "len(bytearray(2**29))": "MemoryError",
        "__import__('os')._exit(1)": "lost its process",
        "9 ** 9 ** 9": "took more than reward.timeout_seconds",
    }
    with scorer_for(
        tmp_path, f"{kind} f(p, r, a): return eval(r)", timeout_seconds=2, memory_megabytes=256, on_failure=-2
    ) as scorer:
        pending = [
            (scorer.submit(RewardInput("", fault, "")), scorer.submit(RewardInput("", "3", ""))) for fault in faults
        ]
        for (failed, sound), message in zip(pending, faults.values(), strict=True):
            ((reward, failure, *_),) = failed.result(60)
            assert reward == -2 and message in failure.message and failure.timed_out == ("took" in message)
            assert sound.result(60)[0].reward == 3


def test_async_calls_run_at_once_and_a_late_one_times_out_alone(tmp_path):
    code = "import asyncio\nlive = []\nasync def f(p, r, a):\n    live.append(1)\n"
    code += "    await asyncio.sleep(float(r))\n    return len(live)"
    with scorer_for(tmp_path, code, timeout_seconds=3) as scorer:
        scores = [
            future.result(60)[0]
            for future in [scorer.submit(RewardInput("", seconds, "")) for seconds in ["0.2"] * 9 + ["99"]]
        ]
    assert scores[-1].failure.timed_out and not any(score.failure for score in scores[:-1])
    assert len({score.reward for score in scores[:-1]}) <= 2  # at most two batches


def test_a_reward_by_module_name_may_use_signals_and_is_correct(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "import signal\nfrom megatron_dgpo import is_correct\ndef f(p, r, a):\n"
    code += "    signal.signal(signal.SIGALRM, print)\n"
    (tmp_path / "own_reward.py").write_text(code + "    return is_correct(r, a)")
    with closing(Scorer(RewardConfig(function="own_reward:f"))) as scorer:
        assert scorer.submit(RewardInput("p", r"\boxed{\sqrt{8}}", r"2\sqrt{2}")).result(60)[0].correct


def test_the_example_without_mathematics():
    settings = RewardConfig(function=f"{ROOT}/examples/rewards.py:json_with_keys")
    with closing(Scorer(settings)) as scorer:
        responses = [json.dumps({"a": 1, "b": 2}), json.dumps({"a": 1}), "no"]
        assert [scorer.submit(RewardInput("", text, '["a", "b"]')).result(60)[0].reward for text in responses] == [
            1,
            -0.5,
            -1,
        ]


@pytest.mark.heavy
def test_failures_are_counted_in_the_metrics_and_too_many_stop_the_run(tiny_model, tmp_path):
    (tmp_path / "r.py").write_text("def f(p, r, a): return eval(p)")
    settings = {
        "model": {"path": str(tiny_model)},
        "data": {
            "train": str(
                write_rows(
                    tmp_path / "d.jsonl", [{"prompt": p} for p in ("1 / 0", "__import__('time').sleep(99)", "1", "2")]
                )
            )
        },
        "reward": {"function": f"{tmp_path}/r.py:f", "timeout_seconds": 2},
        "rollout": {"group_size": 2, "max_response_tokens": 4},
        "train": {"steps": 1, "prompts_per_step": 4},
    }
    assert train(settings, f"output_dir={tmp_path}/lenient", "reward.max_failure_rate=0.5") == 0
    (metrics,) = rows(tmp_path / "lenient/metrics.jsonl")
    assert (metrics["reward/errors"], metrics["reward/timeouts"]) == (2, 2)
    assert train(settings, f"output_dir={tmp_path}/run", prepare=log_errors) == 1
    assert "past reward.max_failure_rate: 4 of 8 responses" in (tmp_path / "errors").read_text()
    assert not os.path.lexists(tmp_path / "run/metrics.jsonl")
