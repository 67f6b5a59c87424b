"""A reward that fails is tried again, and then its response trains nothing and is in no score."""

import copy
import json
import time
from collections import Counter
from concurrent.futures import CancelledError
from contextlib import closing

import pytest
import yaml
from environments.chatting import chat_job
from support.ranks import dgpo, rows, write_rows
from support.rewards import scores_of
from support.runs import log_all, train, untimed

from megatron_dgpo.config.schema import RewardConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards import calls, scoring
from megatron_dgpo.rewards.inputs import RewardInput
from megatron_dgpo.rewards.scoring import Scorer
from megatron_dgpo.runtime.stopping import STOP, Stopped
from megatron_dgpo.samples import Episode, Failure
from megatron_dgpo.training.evaluation.grading import ScoringFailed, grade
from megatron_dgpo.training.evaluation.table import score_table

# A response such as "raise 2" says how its calls fail, and how many of them do.
FUNCTIONS = """
import os, signal, time, zlib
from pathlib import Path
HERE = Path(__file__).parent
def count(name):
    with (HERE / "calls").open("a") as file:
        print(name, file=file)
    return (HERE / "calls").read_text().splitlines().count(name)
def judge(response):
    how, times = response.split()
    if count(response) > int(times): return how != "wrong"
    if how == "raise": raise ConnectionError("the judge is down")
    if how == "crash": os._exit(1)
    if how == "hang": time.sleep(99)
async def async_judge(response): return judge(response)
def batched(completions, **kwargs): return list(map(judge, completions))
def paid(response): return count("paid") and 0
def down(response): raise ConnectionError("the judge is down")
def slow(completions, **kwargs): return time.sleep(0.2) or [1] * len(completions)
def flaky(response): return down(response) if zlib.crc32(response.encode()) % 4 == 0 else 0.8
def down_after_a_step(completions, trainer_state, **kwargs):
    if trainer_state.global_step and not (HERE / "mended").exists(): down("")
    return list(range(len(completions)))
def down_with_the_job(response):
    os.kill(os.getppid(), signal.SIGTERM)
    down(response)
"""


@pytest.fixture
def reward(tmp_path, monkeypatch):
    (tmp_path / "r.py").write_text(FUNCTIONS)
    monkeypatch.setattr(scoring, "BACK_OFF_SECONDS", (0.01, 0.02))
    return lambda names, **more: RewardConfig(function=[f"{tmp_path}/r.py:{name}" for name in names.split()], **more)


def called(folder):
    return Counter((folder / "calls").read_text().splitlines())


def inputs(*responses):
    return [RewardInput("", text, "") for text in responses]


@pytest.mark.parametrize("name", ["judge", "async_judge", "batched"])
@pytest.mark.parametrize("how", ["raise", "crash"])
def test_a_call_has_three_tries_and_no_other_is_repeated(reward, tmp_path, name, how):
    with closing(Scorer(reward(f"paid {name}", workers=1))) as scorer:
        mended, lost = (scorer.submit(*inputs(f"{how} {times}")).result(120)[0] for times in (2, 3))
    assert (mended.reward, mended.failure) == (1, None) and lost.declined and lost.failed and lost.is_correct is None
    assert called(tmp_path) == {f"{how} 2": 3, f"{how} 3": 3, "paid": 2}


def test_timeouts_and_bad_results_have_one_try_and_the_rest_of_the_group_is_scored(reward, tmp_path):
    late, bad, sound = scores_of(reward("judge", timeout_seconds=2), inputs("hang 1", "none 1", "sound 0"))
    assert late.declined and late.failure.timed_out and bad.declined and bad.failed and sound.reward == 1
    assert called(tmp_path) == {"hang 1": 1, "none 1": 1, "sound 0": 1}


def test_a_crash_costs_the_async_calls_beside_it_nothing(reward):
    scores = scores_of(reward("async_judge"), inputs("first 0", "crash 9", "last 0"))
    assert [score.failed for score in scores] == [False, True, False]


def test_a_failed_environment_is_declined_unless_on_failure_is_set():
    case = RewardInput("", "", "", episode=Episode(1, 1, 1, 0, failure=Failure(False, "broke")))
    (declined,), (given,) = (scores_of(RewardConfig(strict=True, on_failure=x), [case]) for x in (None, 0))
    assert declined.declined and declined.failed and (given.reward, given.is_correct) == (0, None)


@pytest.mark.parametrize("ending", [Stopped, CancelledError])
def test_a_back_off_holds_up_no_other_response_and_ends_with_a_stop_or_a_close(reward, monkeypatch, ending):
    monkeypatch.setattr(scoring, "BACK_OFF_SECONDS", (3600, 3600))
    with closing(Scorer(reward("judge", workers=1))) as scorer:
        waiting = scorer.submit(*inputs("raise 1"))
        assert scorer.submit(*inputs("sound 0")).result(60)[0].reward == 1 and not waiting.done()
        if ending is Stopped:
            monkeypatch.setattr(STOP, "requested", "SIGTERM")
        else:
            scorer.close()
        with pytest.raises(ending):
            waiting.result(60)


def test_a_function_that_crashes_every_worker_ends_the_scoring_early(reward, tmp_path, monkeypatch):
    monkeypatch.setattr(calls, "_MOST_LOST_IN_A_ROW", 4)
    with closing(Scorer(reward("judge", workers=1))) as scorer, pytest.raises(DgpoError, match="4 calls in a row"):
        scorer.submit(*inputs(*["crash 9999"] * 1000)).result(120)
    assert called(tmp_path).total() == 4


def test_the_time_of_a_batch_is_shared_by_its_responses(reward):
    started = time.perf_counter()
    seconds = [score.seconds for score in scores_of(reward("slow"), inputs(*"abcdefghij"))]
    assert len(set(seconds)) == 1 and 0.2 <= sum(seconds) < time.perf_counter() - started


def generations(*problems):
    return [
        {"benchmark": "b", "problem": p, "sample": s, "prompt": "", "answer": "", "response": text}
        for p, responses in enumerate(problems)
        for s, text in enumerate(responses)
    ]


def test_an_evaluation_leaves_failures_out_even_with_on_failure(reward):
    saved = generations(["right 0", "none 9"], ["right 0", "wrong 0"], ["none 9", "raise 9"])
    with closing(Scorer(reward("judge", on_failure=-5, max_failure_rate=0.5))) as scorer:
        scores = grade(saved, lambda _: scorer)
    expected = {"avg": 0.75, "pass": 1, "reward": 0.75, "failures": 3, "problems": 3, "samples": 2}
    assert {key: scores["b"][key] for key in expected} == expected
    assert "3 responses could not be scored" in score_table(scores) and "judge is down" in saved[-1]["failure"]


@pytest.mark.parametrize(("rate", "problems", "said"), [(0.25, 256, "past reward.max_"), (1, 1, "has no scores")])
def test_an_evaluation_whose_reward_is_down_fails_and_changes_no_row(reward, rate, problems, said):
    before = copy.deepcopy(saved := generations(*[["text"] * 32] * problems))
    scorer = Scorer(reward("down", max_failure_rate=rate))
    with closing(scorer), pytest.raises(ScoringFailed, match=f"{said}.*the judge is down"):
        grade(saved, lambda _: scorer)
    assert saved == before


@pytest.fixture
def settings(tiny_model, tmp_path, reward):
    data = str(write_rows(tmp_path / "d.jsonl", [{"prompt": "Describe a kiln."}]))
    return {
        "output_dir": str(tmp_path / "run"),
        "model": {"path": str(tiny_model), "dtype": "float32"},
        "data": {"train": data},
        "reward": {"workers": 1},
        "rollout": {"group_size": 32, "max_response_tokens": 4, "record": True},
        "train": {"steps": 1, "prompts_per_step": 1},
        "eval": {"every": 1, "samples": 2},
    }


@pytest.mark.heavy
def test_a_judge_that_sometimes_fails_gives_no_gradient_and_the_recording_replays(settings, tmp_path):
    job = f"reward={{function: '{tmp_path}/r.py:flaky', max_failure_rate: 0.9}}", "parallel.data=2"
    assert train(settings, *job) == 0
    (step,) = untimed(tmp_path / "run", "rollout/")
    assert step["reward/errors"] == step["reward/unscored"] > 0 == step["grad_norm"]
    replay = f"rollout={{engine: replay, replay_path: {tmp_path}/run/rollouts.jsonl}}", f"output_dir={tmp_path}/again"
    assert train(settings, *job, *replay) == 0 and untimed(tmp_path / "again", "rollout/") == [step]


@pytest.mark.heavy
@pytest.mark.parametrize("where", ["parallel.data=1", "parallel.data=2", "data.eval.held={}/d.jsonl"])
def test_a_judge_that_goes_down_with_a_stop_signal_stops_the_run_cleanly(settings, tmp_path, where):
    job = f"reward.function={tmp_path}/r.py:down_with_the_job", where.format(tmp_path)
    assert train(settings, *job, prepare=log_all) == 0
    assert (tmp_path / "run/status").read_text() == "stopped\n" and "error" not in (tmp_path / "log").read_text()
    assert not {"metrics.jsonl", "eval.jsonl", "rollouts.jsonl"} & {path.name for path in (tmp_path / "run").iterdir()}


@pytest.mark.heavy
def test_a_failed_evaluation_loses_no_step_and_no_generation(settings, tmp_path):
    run, job = tmp_path / "run", [f"reward.function={tmp_path}/r.py:down_after_a_step", "train.steps=2"]
    job += [f"data.eval.held={tmp_path}/d.jsonl", "parallel.data=2"]
    assert train(settings, *job, prepare=log_all) == 1
    assert (tmp_path / "log").read_text().count("error: the evaluation of held is past") == 1
    assert (run / "checkpoints/step-000001/manifest.json").exists() and len(rows(run / "eval.jsonl")) == 1
    assert len(rows(run / "eval/step-000001/held.jsonl")) == 2
    (tmp_path / "mended").touch()
    assert train(settings, *job) == 0 and not list(run.glob("earlier-*"))
    assert [row["step"] for row in rows(run / "eval.jsonl")] == [0, 1, 2]


@pytest.mark.heavy
def test_the_eval_command_fails_with_the_cause_and_spoils_no_earlier_score(settings, tmp_path):
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(settings))
    folder, down = tmp_path / "scores", f"reward.function={tmp_path}/r.py:down"
    command = "eval", tmp_path / "job.yaml", f"data.eval.held={tmp_path}/d.jsonl"
    result = dgpo(*command, down, f"--output={folder}")
    assert result.returncode == 1 and "the judge is down" in result.stderr
    assert json.loads((folder / "scores.json").read_text()) == {}
    assert dgpo(*command, f"reward.function={tmp_path}/r.py:paid", f"--output={folder}").returncode == 0
    before = [(folder / name).read_text() for name in ("scores.json", "held.jsonl")]
    for flag in ("--output", "--rescore"):
        assert dgpo(*command, down, f"{flag}={folder}").returncode == 1
        assert [(folder / name).read_text() for name in ("scores.json", "held.jsonl")] == before


@pytest.mark.heavy
def test_an_evaluation_generates_the_episodes_of_a_failed_environment_again(settings, tmp_path):
    (tmp_path / "env.py").write_text(
        "class Game:\n    def __init__(self, row): pass\n    def step(self, text): return None\n"
        f"    def reward(self): return float(open('{tmp_path}/up').read())\n"
    )
    settings = chat_job(tmp_path, ["Hot."]) | {"eval": settings["eval"], "reward": {}}
    job = f"rollout.environment={tmp_path}/env.py:Game", f"data.eval.held={tmp_path}/d.jsonl", "train.steps=1"
    assert train(settings, *job, prepare=log_all) == 1 and "the evaluation of held" in (tmp_path / "log").read_text()
    (tmp_path / "up").write_text("1")
    assert train(settings, *job) == 0
    assert [row["eval/held/avg"] for row in rows(tmp_path / "run/eval.jsonl")] == [1, 1]
