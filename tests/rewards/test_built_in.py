"""The built-in reward behaves the same alone and in a list of functions."""

import shutil
from contextlib import closing

import numpy as np
import pytest
from support.ranks import rows, write_rows
from support.runs import train
from transformers import AutoTokenizer

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.config.schema import RewardConfig
from megatron_dgpo.data.task import load_task
from megatron_dgpo.models.files.folder import open_model
from megatron_dgpo.rewards.inputs import RewardInput
from megatron_dgpo.rewards.scoring import Scorer
from megatron_dgpo.training.evaluation.grading import grade

VERDICTS = {
    r"<think>Maybe \boxed{4}": -1,
    r"<think>\boxed{4}</think>I give up.": -1,
    r"<think>\boxed{3} or</think>\boxed{4}": 1,
    r"<think></think>\boxed{\sqrt{16}}": 1,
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
def test_a_timeout_of_math_verify_counts_as_one(settings, alone):
    function = None if alone else settings["reward"]["function"]
    with closing(Scorer(RewardConfig(function=function, timeout_seconds=1.5, on_failure=-2))) as scorer:
        inputs = RewardInput("", r"\boxed{9^{9^{9^{9}}}}", "4"), RewardInput("", r"\boxed{4}", "4")
        late, sound = scorer.submit(*inputs).result(120)
    assert (late.reward, late.failure.timed_out, sound.reward, sound.failure) == (-2, True, 1, None)
    assert late.failure.message.startswith("math-verify took more than reward.timeout_seconds (1.5)")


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
