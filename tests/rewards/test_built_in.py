"""The built-in reward behaves the same alone and in a list of functions."""

import json
import shutil
from contextlib import closing

import numpy as np
import pytest
from support.ranks import rows, write_rows
from support.runs import train
from transformers import AutoTokenizer

from megatron_dgpo.cli import main
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.config.schema import RewardConfig
from megatron_dgpo.data.task import load_task
from megatron_dgpo.models.files.folder import open_model
from megatron_dgpo.rewards import built_in
from megatron_dgpo.rewards.inputs import RewardInput
from megatron_dgpo.rewards.scoring import Scorer
from megatron_dgpo.training.evaluation.grading import grade

VERDICTS = {
    r"<think>Maybe \boxed{4}": -1,
    r"<think>\boxed{4}</think>I give up.": -1,
    r"<think>\boxed{3} or</think>\boxed{4}": 1,
    r"<think></think>\boxed{4.0}": 1,
    r"\boxed{5}": -1,
}


def untagged(text):
    return text.replace("<think>", "").replace("</think>", "")


@pytest.fixture(scope="module")
def settings(tiny_model, tmp_path_factory):
    """The model's thinking tags are special tokens, and the user's function reports the length of its text."""
    folder = tmp_path_factory.mktemp("thinking")
    tokenizer = AutoTokenizer.from_pretrained(model := shutil.copytree(tiny_model, folder / "model"))
    tokenizer.add_special_tokens({"additional_special_tokens": ["<think>", "</think>"]})
    tokenizer.save_pretrained(model)
    (folder / "r.py").write_text("def f(p, r, a): return {'score': 0, 'length': len(r)}")
    data = str(write_rows(folder / "d.jsonl", [{"prompt": "2 + 2", "answer": "4"}]))
    return {
        "output_dir": str(folder / "run"),
        "model": {"path": str(model)},
        "data": {"train": data, "eval": {"few": data}},
        "reward": {"function": ["built_in", f"{folder}/r.py:f"]},
        "rollout": {"group_size": 2, "max_response_tokens": 48},
        "train": {"steps": 1, "prompts_per_step": 1},
        "eval": {"samples": 32},
    }


@pytest.mark.parametrize("alone", [True, False])
def test_only_the_built_in_reward_sees_special_thinking_tags(settings, alone):
    config = make_config(settings, ["reward.function=built_in"] * alone)
    task = load_task(config, open_model(config.model.path), lambda _: None)
    ids = [np.array(task.tokenizer.backend.encode(text, add_special_tokens=False)) for text in VERDICTS]
    with closing(Scorer(task.rewards["data.train"])) as scorer:
        scores = scorer.submit(*(task.reward_input(task.train[0], one, False) for one in ids)).result(120)
    assert [score.reward for score in scores] == list(VERDICTS.values())
    assert alone or [score.parts["f/length"] for score in scores] == [len(untagged(text)) for text in VERDICTS]


@pytest.mark.parametrize("alone", [True, False])
def test_a_timeout_of_math_verify_is_a_wrong_answer_whatever_on_failure_says(settings, alone):
    function = None if alone else settings["reward"]["function"]
    reward = RewardConfig(function=function, timeout_seconds=3, on_failure=-2, max_failure_rate=0)
    problem = {"benchmark": "few", "problem": 0, "prompt": "", "answer": r"2\sqrt{2}"}
    saved = [
        problem | {"sample": n, "response": rf"\boxed{{{x}}}"} for n, x in enumerate(["9^{9^{9^{9}}}", r"\sqrt{8}"])
    ]
    with closing(Scorer(reward)) as scorer:
        scorer.vote = lambda *_: None  # The vote would wait for the same timeout again.
        scores = grade(saved, lambda _: scorer)["few"]
    assert [(row["reward"], row["correct"]) for row in saved] == [(-1, False), (1, True)]
    assert saved[0]["failure"].startswith("math-verify took more than reward.timeout_seconds (3)")
    assert (scores["avg"], scores["failures"]) == (0.5, 0) and (alone or "f/length" in saved[0]["parts"])


@pytest.mark.parametrize(
    ("text", "stop", "answer", "strict"),
    [
        ("Answer: 31 User:", "User:", "31", False),
        ("Answer: 31 User:", "User:", "31", True),
        ("Answer: 31 User: 5", "User:", "31", False),
        ("Answer: 31</s>", "</s>", "31", True),
        ("<answer>31</answer>\n", "</answer>", "31", False),
        (r"\boxed{30} is off by one. <answer>31</answer>", "</answer>", "31", False),
        (r"\boxed{31}$.", "}", "31", False),
        (r"Answer: \boxed{31}", "}", "31", True),
        ("Answer: x^{2}", "}", "x^{2}", False),
    ],
)
def test_a_stop_text_is_no_part_of_the_answer_or_of_the_vote(text, stop, answer, strict):
    case = RewardInput("", text, answer, stop=["unused", stop])
    with closing(Scorer(RewardConfig(strict=strict))) as scorer:
        (score,) = scorer.submit(case).result(60)
        assert score.correct and scorer.vote(case, True) == scorer.vote(RewardInput("", f"Answer: {answer}", ""), True)


def test_a_users_function_sees_the_stop_text_and_its_call_of_the_grader_does_not(tmp_path):
    code = "from megatron_dgpo import is_correct\ndef f(p, r, a): return is_correct(r, a) and r.endswith('<END>')"
    (tmp_path / "r.py").write_text(code)
    with closing(Scorer(RewardConfig(function=f"{tmp_path}/r.py:f"))) as scorer:
        assert scorer.submit(RewardInput("", "Answer: 7<END>", "7", stop=["<END>"])).result(60)[0].reward == 1


def test_a_right_answer_stays_right_after_the_graders_worker_was_killed():
    case = RewardInput("", r"\boxed{\frac{\sqrt2}{2}}", r"\frac{1}{\sqrt2}")
    with closing(Scorer(RewardConfig(workers=1))) as scorer:
        assert scorer.submit(case).result(120)[0].reward == 1
        scorer.built_in.pool.workers[0].kill()
        (score,) = scorer.submit(case).result(120)
    assert (score.reward, score.failure) == (1, None)


def test_the_stop_texts_and_the_question_reach_the_grader_in_training(settings, monkeypatch):
    config, seen = make_config(settings, ["reward.function=built_in", "rollout.stop=[Q]"]), []
    monkeypatch.setattr(built_in, "quick_verdict", lambda text, *_, question, **__: not seen.append((text, question)))
    task = load_task(config, open_model(config.model.path), lambda _: None)
    ids = np.array(task.tokenizer.backend.encode("Answer: 4 Q", add_special_tokens=False))
    with closing(Scorer(task.rewards["data.train"])) as scorer:
        scorer.submit(task.reward_input(task.train[0], ids, False)).result(60)
    assert seen == [("Answer: 4 ", "2 + 2")]


@pytest.mark.parametrize(
    ("in_row", "in_folder", "in_command", "avg"),
    [(["User:"], None, [], 1), ([], None, ["User:"], 0), (None, ["User:"], [], 1), (None, None, ["User:"], 1)],
)
def test_rescoring_cuts_at_the_stop_texts_that_the_responses_were_sampled_with(
    tmp_path, in_row, in_folder, in_command, avg
):
    row = {"benchmark": "b", "problem": 0, "sample": 0, "prompt": "", "answer": "31", "response": "Answer: 31 User:"}
    write_rows(tmp_path / "b.jsonl", [row if in_row is None else row | {"stop": in_row}])
    write_rows(tmp_path / "scores.json", [{"b": {"avg": 0, "problems": 1, "samples": 1}}])
    if in_folder:
        write_rows(tmp_path / "settings.json", [{"rollout": {"stop": in_folder}}])
    assert main(["eval", f"--rescore={tmp_path}", "reward.strict=true", f"rollout.stop={in_command}"]) == 0
    assert json.loads((tmp_path / "scores.json").read_text())["b"]["avg"] == avg


def test_an_evaluation_gives_the_same_scores_alone_and_in_a_list(settings):
    """Responses with no answer do not vote, so the one right answer wins."""
    texts = [r"<think>\boxed{5}", r"<think>\boxed{5}", r"\boxed{4}"]
    problem = {"benchmark": "few", "problem": 0, "prompt": "", "answer": "4"}
    alone = [problem | {"sample": n, "response": text} for n, text in enumerate(texts)]
    listed = [row | {"response": untagged(row["response"]), "tagged_response": row["response"]} for row in alone]
    for reward, saved in (({}, alone), (settings["reward"], listed)):
        with closing(Scorer(RewardConfig(**reward))) as scorer:
            scores = grade(saved, lambda _: scorer)["few"]
        assert (scores["avg"], scores["cons"]) == (pytest.approx(1 / 3), 1)


def test_an_evaluation_saves_the_tags_and_one_without_them_is_still_rescored(settings):
    assert train(settings) == 0
    saved = rows(make_config(settings, []).output_dir / "eval/step-000001/few.jsonl")
    tagged = [row for row in saved if "tagged_response" in row]
    assert tagged and all("think>" in row["tagged_response"] and "think>" not in row["response"] for row in tagged)
    new = tagged[0] | {"response": r"\boxed{4}", "tagged_response": r"<think>\boxed{4}"}
    old = {key: value for key, value in new.items() if key != "tagged_response"}
    with closing(Scorer(RewardConfig(**settings["reward"]))) as scorer:
        assert [grade([row], lambda _: scorer)["few"]["reward"] for row in (new, old)] == [-1, 1]
