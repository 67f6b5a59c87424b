"""Which function decides whether a response is correct, and what a run says about its reward."""

import math

import pytest
from support.ranks import write_rows

from megatron_dgpo.cli import main
from megatron_dgpo.config.loading import dump_config, make_config
from megatron_dgpo.config.schema import RewardConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards import functions
from megatron_dgpo.rewards.inputs import RewardInput
from megatron_dgpo.rollout.selection import Selection
from megatron_dgpo.samples import Sample, Score
from megatron_dgpo.training.constant_parts import ConstantParts
from megatron_dgpo.training.job import check_job
from megatron_dgpo.training.partial_credit import PartialCredit

FUNCTIONS = """
def pays(completions, **kwargs): return [0.5] * len(completions)
def judges(completions, **kwargs): return [{"right": 2, "wrong": 0}.get(text) for text in completions]
def with_flag(p, response, a): return {"score": 1, "acc": response == "right"}
def with_part(p, response, a): return {"score": 1, "solved": response == "right"}
def with_floor(p, response, a): return 1 if response == "right" else 0.1
def declines(completions, **kwargs): return [None] * len(completions)
format_reward = correct_format = xmlcount = incorrect_words = tool_accuracy = correct_citations = pays
correctness_reward = mathAccuracy = acc_reward = judges
code_accuracy = declines
"""
INPUTS = [RewardInput("p", text, "2") for text in ("right", "wrong", "neither")]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    (path := tmp_path_factory.mktemp("correctness") / "r.py").write_text(FUNCTIONS)
    return path


def reward_of(file, names, **more):
    return RewardConfig(function=[f"{file}:{name}" for name in names.split()], **more)


@pytest.mark.parametrize(
    ("names", "setting", "decider", "is_guess"),
    [
        ("format_reward correctness_reward", [], "correctness_reward", False),
        ("correct_format incorrect_words mathAccuracy", [], "mathAccuracy", False),
        ("pays acc_reward", [], "acc_reward", False),
        ("judges", [], "judges", False),
        ("format_reward xmlcount judges", [], "judges", True),
        ("correct_citations with_flag", [], "correct_citations", True),
        ("pays with_flag", [], "pays", True),
        ("code_accuracy mathAccuracy", [], "code_accuracy", True),
        ("tool_accuracy judges", "judges", "judges", False),
        ("pays declines judges", ["declines", "judges"], "declines", False),
        ("with_part", "with_part/solved", "with_part/solved", False),
    ],
)
def test_the_setting_or_else_the_name_decides(file, names, setting, decider, is_guess):
    settings = reward_of(file, names, correctness=setting)
    right, wrong, _ = functions.start(settings, 5)(INPUTS)[0]
    assert right.is_correct and not wrong.is_correct
    said, *warnings = functions.Reward(settings).notes()
    assert said.startswith(f"correctness is decided by {decider}:") and len(warnings) == is_guess


def test_a_format_reward_does_not_take_over_when_the_deciding_function_declines(file):
    declined = functions.start(reward_of(file, "format_reward correctness_reward"), 5)(INPUTS)[0][2]
    assert declined.reward == 0.5 and not declined.is_correct


def test_a_function_of_weight_zero_does_not_score_what_the_others_decline(file):
    settings = RewardConfig(function=[f"{file}:judges", {"function": f"{file}:pays", "weight": 0}])
    right, wrong, declined = functions.start(settings, 5)(INPUTS)[0]
    assert (right.reward, wrong.reward) == (2, 0) and math.isnan(declined.reward)


def test_a_format_reward_alone_is_warned_about_and_a_wrong_name_is_refused(file):
    assert "suggests a format" in functions.Reward(reward_of(file, "format_reward")).warnings()[0]
    with pytest.raises(DgpoError, match=r"names judge, which is not in reward\.function.*pays, judges"):
        functions.Reward(reward_of(file, "pays judges", correctness="judge"))
    missing = functions.start(reward_of(file, "with_part", correctness="with_part/right"), 5)(INPUTS)[0][0]
    assert "returned no number named right" in missing.message


@pytest.fixture
def settings(tiny_model, tmp_path, file):
    data = str(write_rows(tmp_path / "d.jsonl", [{"prompt": "2 + 2 <think>", "answer": "4"}]))
    return {
        "output_dir": str(tmp_path / "run"),
        "model": {"path": str(tiny_model)},
        "data": {"train": data, "eval": {"few": data}, "chat_template": False},
        "reward": {"function": [f"{file}:pays", f"{file}:judges"]},
        "rollout": {"max_response_tokens": 8},
        "checkpoint": {"keep_best": "eval/few/avg"},
    }


def test_keep_best_is_refused_on_a_guess_and_check_prints_the_choice(settings, tmp_path, capsys):
    with pytest.raises(DgpoError, match=r"checkpoint\.keep_best .* Set reward\.correctness .* pays, judges"):
        check_job(make_config(settings))
    (tmp_path / "job.yaml").write_text(dump_config(make_config(settings)))
    assert main(["train", str(tmp_path / "job.yaml"), "reward.correctness=judges", "--check"]) == 0
    assert "correctness is decided by judges" in capsys.readouterr().out


@pytest.mark.parametrize(("setting", "kept"), [("[]", [True, True]), ("judges", [False, True])])
def test_with_the_setting_dynamic_sampling_compares_verdicts(settings, setting, kept):
    selection = Selection(make_config(settings, ["rollout.dynamic_sampling=true", f"reward.correctness={setting}"]))
    all_wrong, mixed = [Score(0.5, correct=False), Score(0)], [Score(2.5), Score(0.5, correct=False)]
    assert [selection.keeps([Sample([0], [0], score) for score in group]) for group in (all_wrong, mixed)] == kept


@pytest.mark.parametrize(("steps", "warned_at"), [(9, 3), (2, 2)])
def test_a_part_that_never_varies_is_reported_once_with_the_opened_think_tag(settings, steps, warned_at):
    config, said = make_config(settings, ["reward.correctness=judges", f"train.steps={steps}"]), []
    watch = ConstantParts(config, check_job(config).notes, said.append)
    for step in range(1, steps + 1):
        watch.check(step, [[Sample([0], [0], Score(0, parts={"pays": 0, "pays/late": step}))] * 2])
    (warning,) = said
    assert warning.startswith(f"warning: step {warned_at}:") and "opening <think>" in warning
    assert "reward/pays was always 0, judges declined every response" in warning and "late" not in warning


@pytest.mark.parametrize(
    ("names", "decider", "warns"),
    [
        ("with_floor", "with_floor", True),
        ("pays with_floor", "with_floor", True),
        ("with_floor judges", "judges", False),
    ],
)
def test_partial_credit_from_the_deciding_function_is_reported_once(settings, file, names, decider, warns):
    reward, said = reward_of(file, names, correctness=decider), []
    watch = PartialCredit(make_config(settings | {"reward": reward}), said.append)
    for step, score in enumerate(functions.start(reward, 5)(INPUTS)[0], 1):
        watch.check(step, [[Sample([0], [0], score)]])
    assert [text.partition(",")[0] for text in said] == [
        "warning: step 2: with_floor has returned both 0.1 and 1"
    ] * warns
