"""Episodes through the real trainer and the transformers engine."""

import itertools
import json
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
import yaml
from environments.chatting import USERS, call, chat_job
from support import oracle
from support.checkpoints import read_tensors
from support.ranks import dgpo, redirect, rows, run_ranks, write_rows
from support.runs import assert_same_run, log_all, train
from support.stop_texts import first_stop
from transformers import AutoTokenizer

from megatron_dgpo.cli import main
from megatron_dgpo.commands.report.page import write_report
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.training.evaluation.standalone import prepare_evaluation
from megatron_dgpo.training.job import prepare_job


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("episodes")
    settings = chat_job(folder)
    settings["rollout"] |= {"environment": f"{USERS}:Chatter", "max_turn_tokens": 6, "stop": list("aeiou")}
    settings["data"]["eval"] = {"own": settings["data"]["train"]}
    settings |= {"eval": {"samples": 2}, "parallel": {"data": 2}}
    assert train(settings) == 0
    return folder, settings


def test_the_engines_log_probabilities_are_transformers_on_the_whole_trajectory(run):
    folder, _ = run
    model, recorded = oracle.load(folder / "model"), rows(folder / "run/rollouts.jsonl")[:12]
    for row in recorded:
        exact = oracle.response_logits(model, row).log_softmax(-1)
        torch.testing.assert_close(
            exact[range(len(exact)), oracle.sampled(row)].float(),
            torch.tensor(oracle.sampled(row, "logprobs")),
            atol=1e-4,
            rtol=0,
        )
    first, second = rows(folder / "run/metrics.jsonl")
    assert first["episode/turns_mean"] == first["episode/calls_mean"] == 3 and second["rollout/logprob_gap"] < 1e-4
    assert first["episode/read_tokens_mean"] == sum(row["response_mask"].count(0) for row in recorded) / 12 > 50
    assert first["rollout/tokens_generated"] == sum(sum(row["response_mask"]) for row in recorded)


def test_every_turn_ends_at_its_first_stop_text_or_at_its_limit(run):
    folder, settings = run
    tokenizer, ends = AutoTokenizer.from_pretrained(folder / "model"), set()
    for row in rows(folder / "run/rollouts.jsonl"):
        pairs = itertools.groupby(zip(row["response_mask"], row["response_ids"], strict=True), lambda pair: pair[0])
        for turn in ([token for _, token in some] for sampled, some in pairs if sampled):
            text, token = first_stop(tokenizer, turn, "aeiou"), turn[-1] in settings["rollout"]["stop_token_ids"]
            ends.add(end := "text" if text else "token" if token else len(turn))
            assert text in (None, len(turn))
        assert row["truncated"] == (end == 6)
    assert ends == {"text", "token", 6}


def test_a_resumed_run_and_a_replay_train_the_same_policy(run):
    folder, settings = run
    for steps in (1, 2):
        assert train(settings, f"output_dir={folder}/halves", f"train.steps={steps}", "data.eval={}") == 0
    replay = "rollout.engine=replay", f"rollout.replay_path={folder}/run/rollouts.jsonl"
    assert train(settings, f"output_dir={folder}/replayed", *replay) == 0
    torch.testing.assert_close(read_tensors(folder / "replayed/hf"), read_tensors(folder / "run/hf"), rtol=0, atol=0)
    assert_same_run(folder / "run", folder / "halves", but=("episode/seconds", "rollout/logprob_gap", "rollout/probe"))


def test_evaluation_plays_saves_and_grades_episodes_again(run):
    folder, settings = run
    (config := folder / "config.yaml").write_text(yaml.safe_dump(settings))

    def evaluate(settings, *overrides):
        work = prepare_evaluation(make_config(settings, overrides), None, None, folder / "alone")
        return run_ranks(1, work, partial(redirect, folder / "log"))

    assert evaluate(settings) == 0
    saved, during = rows(folder / "alone/own.jsonl"), rows(folder / "run/eval/step-000002/own.jsonl")
    assert [row["episode"]["messages"] for row in saved] == [row["episode"]["messages"] for row in during]
    for row in saved:
        said = [one["content"] for one in row["episode"]["messages"] if one["role"] == "assistant"]
        assert row["reward"] == sum("".join(said).encode()) % 11 - 5 and row["response"] == said[-1]

    (folder / "r.py").write_text("def count(messages): return len(messages)")
    assert main(["eval", str(config), "--rescore", str(folder / "alone")]) == 0
    assert rows(folder / "alone/own.jsonl") == saved
    assert evaluate(settings, "rollout.max_turns=2") == 1 and "other sampling" in (folder / "log").read_text()
    assert evaluate(settings, f"reward.function={folder}/r.py:count") == 0
    scores = json.loads((folder / "alone/scores.json").read_text())["own"]
    assert (scores["reward"], scores["turns"]) == (6, 3)


def test_the_report_leaves_what_was_only_read_unshaded(run):
    folder, _ = run
    write_report([folder / "run"], folder / "report.html")
    responses = re.findall('<p class="response">(.*?)</p>', (folder / "report.html").read_text(), re.DOTALL)
    assert len(responses) == 4
    for response, row in zip(responses, rows(folder / "run/credit.jsonl"), strict=True):
        assert "".join(re.findall("<i>(.*?)</i>", response, re.DOTALL)).count(" so far&lt;|im_end|&gt;") == 2
        assert [weight is not None for weight in row["weight"]] == row["response_mask"]
        assert sum(filter(None, row["weight"])) == pytest.approx(sum(row["response_mask"]), rel=1e-4)


def test_under_dynamic_sampling_every_environment_that_was_opened_is_closed(tmp_path):
    (tmp_path / "coin.py").write_text(
        "import pathlib, uuid\n"
        "HERE = pathlib.Path(__file__).parent\n"
        "class Coin:\n"
        "    def __init__(self, row): self.file = HERE / f'{uuid.uuid4()}.open'; self.file.touch()\n"
        "    def step(self, text): self.text = text; return 'Again' if len(text) % 2 else None\n"
        "    def reward(self): return len(getattr(self, 'text', '')) > 6\n"
        "    def close(self): self.file.rename(self.file.with_suffix('.closed'))\n"
    )
    assert train(chat_job(tmp_path), f"rollout={{environment: '{tmp_path}/coin.py:Coin', dynamic_sampling: true}}") == 0
    metrics = rows(tmp_path / "run/metrics.jsonl")
    assert sum(row["rollout/groups_dropped"] for row in metrics) > 0 == metrics[1]["reward/equal_groups"]
    assert len(list(tmp_path.glob("*.closed"))) > 24 and not list(tmp_path.glob("*.open"))


def test_episodes_with_first_messages_of_their_own_are_trained_recorded_and_replayed(tmp_path):
    settings = chat_job(tmp_path)
    write_rows(tmp_path / "data.jsonl", [{"seed": n} for n in range(3)])
    (tmp_path / "r.py").write_text("def f(prompt, response, answer): return len(prompt)")
    settings["rollout"] |= {"environment": f"{USERS}:Herald", "max_turns": 2}
    settings["train"]["steps"], settings["reward"]["function"] = 1, f"{tmp_path}/r.py:f"
    assert train(settings) == 0
    recorded, (metrics,) = rows(tmp_path / "run/rollouts.jsonl"), rows(tmp_path / "run/metrics.jsonl")
    assert len({len(row["prompt_ids"]) - row["reward"] for row in recorded}) == 1
    assert len({tuple(row["prompt_ids"]) for row in recorded}) > 9 and metrics["rollout/logprob_gap"] < 1e-4
    replay = (
        "rollout.engine=replay",
        f"rollout.replay_path={tmp_path}/run/rollouts.jsonl",
        f"output_dir={tmp_path}/again",
    )
    assert len(prepare_job(make_config(settings, replay)).source.collect(1).groups) == 3


@pytest.mark.heavy
def test_tools_that_hang_crash_and_flood_lose_no_prompt(tmp_path):
    words = [
        call("act", how=how) + " " * n
        for how, count in (("hang", 10), ("crash", 15), ("flood", 25))
        for n in range(count)
    ]
    signs = "more than 1 s", "lost its", "were cut"
    (tmp_path / "r.py").write_text(
        f"def f(messages): return {{'score': len(str(messages))}} | {{x: x in str(messages) for x in {signs}}}"
    )
    limits = "rollout.calls={timeout_seconds: 1, max_characters: 9}", f"reward.function={tmp_path}/r.py:f"
    job = f"rollout.tools={USERS}:act", "train={steps: 1, prompts_per_step: 12}"
    assert train(chat_job(tmp_path, words), *limits, *job, prepare=log_all) == 0
    (metrics,), recorded = rows(tmp_path / "run/metrics.jsonl"), rows(tmp_path / "run/rollouts.jsonl")
    assert len(recorded) == 48 and len({tuple(row["prompt_ids"]) for row in recorded}) == 12
    assert min(metrics[f"reward/{name}"] for name in signs) > 0
    assert metrics["reward/errors"] == 0 < metrics["episode/failed_calls_mean"] < metrics["episode/calls_mean"]


@pytest.mark.long
def test_the_calculator_example_learns(tmp_path):
    root, inputs = Path(__file__).parents[2], tmp_path / "runs/calculator-inputs"
    subprocess.run([sys.executable, root / "examples/calculator/prepare.py", inputs], check=True, timeout=900)
    (tmp_path / "examples").symlink_to(root / "examples")
    result = dgpo("train", "examples/calculator/config.yaml", "train.steps=20", cwd=tmp_path, timeout=900)
    assert result.returncode == 0, result.stderr
    first, *_, last = rows(tmp_path / "runs/calculator/eval.jsonl")
    assert first["eval/heldout/avg"] < 0.22 and last["eval/heldout/avg"] > 0.35 and last["eval/heldout/calls"] > 0.8
    unaided = [
        row for row in rows(tmp_path / "runs/calculator/eval/step-000000/heldout.jsonl") if not row["episode"]["calls"]
    ]
    assert len(unaided) > 200 and sum(row["correct"] for row in unaided) < 4
