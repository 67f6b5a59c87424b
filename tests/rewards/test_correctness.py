"""Which function decides whether a response is correct, and what a run says about its reward."""

import json
import math
from contextlib import closing

import pytest
from support.ranks import rows, write_rows
from support.rewards import scores_of
from support.runs import train, untimed

from megatron_dgpo.cli import main
from megatron_dgpo.config.loading import dump_config, make_config
from megatron_dgpo.config.schema import RewardConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards.functions import Reward
from megatron_dgpo.rewards.inputs import RewardInput
from megatron_dgpo.rewards.scoring import Scorer
from megatron_dgpo.rollout.selection import Selection
from megatron_dgpo.samples import Failure, Sample, Score
from megatron_dgpo.training.constant_parts import ConstantParts
from megatron_dgpo.training.evaluation.grading import grade
from megatron_dgpo.training.evaluation.table import score_table
from megatron_dgpo.training.job import check_job

FUNCTIONS = """
def pays(completions, **kwargs): return [0.5] * len(completions)
def judges(completions, **kwargs): return [{"right": 2, "wrong": 0}.get(text) for text in completions]
def with_flag(p, response, a): return {"score": 1, "acc": response == "right"}
def with_part(p, response, a): return {"score": 1, "solved": response == "right"}
def with_floor(p, response, a): return 1 if response == "right" else 0.1
def whole_format(p, response, a): return 1
def echo(p, response, a): return eval(response)
def echo_as_part(p, response, a): return {"score": 1, "accuracy": eval(response)}
def graded_in_step_two(completions, trainer_state, **kwargs):
    return [(0, 0.1, 0)[trainer_state.global_step]] * len(completions)
def declines(completions, **kwargs): return [None] * len(completions)
format_reward = correct_format = xmlcount = incorrect_words = tool_accuracy = correct_citations = pays
correctness_reward = mathAccuracy = acc_reward = judges
code_accuracy = declines
def correctness(p, response, a): return {'right': 5, 'wrong': 4}.get(response, 3)
def abstains_with_flag(completions, **kwargs):
    return [{'score': 1, 'acc': text == 'right'} if text != 'neither' else None for text in completions]
"""
INPUTS = [RewardInput("p", text, "2") for text in ("right", "wrong", "neither")]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    (path := tmp_path_factory.mktemp("correctness") / "r.py").write_text(FUNCTIONS)
    return path


def reward_of(file, names, **more):
    return RewardConfig(function=[f"{file}:{name}" for name in names.split()], **more)


GRADED = "graded"


def verdicts(settings, inputs=INPUTS):
    return [GRADED if score.graded else score.correct for score in scores_of(settings, inputs)]


@pytest.mark.parametrize(
    ("names", "setting", "decider", "expected"),
    [
        ("format_reward correctness_reward", [], "correctness_reward", [True, False, None]),
        ("correct_format incorrect_words mathAccuracy", [], "mathAccuracy", [True, False, None]),
        ("pays acc_reward", [], "acc_reward", [True, False, None]),
        ("judges", [], "judges", [GRADED, False, None]),
        ("with_floor", [], "with_floor", [True, GRADED, GRADED]),
        ("with_floor", "with_floor", "with_floor", [True, GRADED, GRADED]),
        ("whole_format", [], "", [GRADED] * 3),
        ("format_reward xmlcount judges", [], "", [GRADED, GRADED, None]),
        ("correctness", [], "correctness", [GRADED] * 3),
        ("abstains_with_flag pays", [], "", [True, False, None]),
        ("correct_citations with_flag", [], "", [True, False, False]),
        ("code_accuracy mathAccuracy", [], "", [None] * 3),
        ("tool_accuracy judges", "judges", "judges", [True, False, None]),
        ("pays declines judges", ["declines", "judges"], "declines", [True, False, None]),
        ("with_part", "with_part/solved", "with_part/solved", [True, False, False]),
    ],
)
def test_which_function_gives_the_verdict(file, names, setting, decider, expected):
    settings = reward_of(file, names, correctness=setting)
    assert verdicts(settings) == expected and Reward(settings).correctness.decider == decider


def test_which_values_are_verdicts(file):
    values = ["True", "False", "1.0", "0", "-1", "2", "0.1", "-0.5"]
    inputs = [RewardInput("p", text, "") for text in values]
    assert verdicts(reward_of(file, "echo"), inputs) == [True, False, True, False, False, GRADED, GRADED, GRADED]
    declared = [True, False, True, False, False, True, GRADED, False]
    assert verdicts(reward_of(file, "echo", correctness="echo"), inputs) == declared
    assert verdicts(reward_of(file, "echo_as_part"), inputs) == declared


def test_a_function_of_weight_zero_does_not_score_what_the_others_decline(file):
    settings = RewardConfig(function=[f"{file}:judges", {"function": f"{file}:pays", "weight": 0}])
    right, wrong, declined = scores_of(settings, INPUTS)
    assert (right.reward, wrong.reward) == (2, 0) and math.isnan(declined.reward)


def test_a_wrong_name_is_refused(file):
    with pytest.raises(DgpoError, match=r"names judge, which is not in reward\.function.*pays, judges"):
        Reward(reward_of(file, "pays judges", correctness="judge"))
    missing = scores_of(reward_of(file, "with_part", correctness="with_part/right"), INPUTS)[0]
    assert "returned no number named right" in missing.failure.message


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


def test_check_prints_the_choice(settings, tmp_path, capsys):
    assert any(note.startswith("no function decides") for note in check_job(make_config(settings)).notes)
    (tmp_path / "job.yaml").write_text(dump_config(make_config(settings)))
    assert main(["train", str(tmp_path / "job.yaml"), "reward.correctness=judges", "--check"]) == 0
    assert "correctness is decided by judges" in capsys.readouterr().out


@pytest.mark.parametrize(("setting", "kept"), [("[]", [True, True]), ("judges", [False, True])])
def test_with_the_setting_dynamic_sampling_compares_verdicts(settings, setting, kept):
    selection = Selection(make_config(settings, ["rollout.dynamic_sampling=true", f"reward.correctness={setting}"]))
    all_wrong = [Score(0.5, correct=False), Score(0, correct=False)]
    mixed = [Score(2.5, correct=True), Score(0.5, correct=False)]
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


def test_a_step_counts_only_verdicts_and_a_graded_source_stays_graded(settings):
    def accuracies(*groups):
        for group in groups:
            selection.keeps([Sample([0], [0], score) for score in group])
        return {key: value for key, value in selection.metrics().items() if "accuracy" in key}

    right, wrong = Score(1, correct=True, source="a"), Score(-1, correct=False, source="a")
    failed, too_slow = (wrong._replace(failure=Failure(True, "late", is_wrong)) for is_wrong in (False, True))
    selection = Selection(make_config(settings, ["reward.max_failure_rate=0.2"]))
    found = accuracies([right, wrong, too_slow, too_slow, failed, Score(math.nan, source="a")])
    assert found == {"reward/accuracy": 1 / 4, "reward/accuracy/a": 1 / 4}
    selection.check_rewards(1)  # One of six has failed.
    assert selection.metrics()["reward/timeouts"] == 3 and "2 of 6 responses met the grader's" in selection.warning()
    for others in ([[Score(0.1, graded=True, source="b")]], [[right._replace(source="b")]], []):
        selection = selection.for_next_step()
        assert accuracies([right, wrong], *others) == {"reward/accuracy/a": 1 / 2}


def test_an_evaluation_of_a_graded_reward_has_its_mean_and_no_accuracy(file):
    def evaluate(*responses):
        saved = [
            {"benchmark": "b", "problem": n, "sample": 0, "prompt": "", "answer": "", "response": text}
            | {"data_source": "ab"[n // 2]}
            for n, text in enumerate(responses)
        ]
        return grade(saved, lambda _: scorer)["b"], [row["correct"] for row in saved]

    with closing(Scorer(reward_of(file, "echo"))) as scorer:
        assert evaluate("1", "0", "1", "1")[0]["avg"] == 3 / 4
        scores, labels = evaluate("1", "0", "1", "0.2")
        assert evaluate("1", "0", "1", "1")[0].keys() == scores.keys()
    assert labels == [True, False, None, None] and not scores.keys() & {"avg", "cons", "pass", "accuracy/b"}
    assert scores["reward_low"] < scores["reward"] == pytest.approx(0.55) and scores["accuracy/a"] == 1 / 2
    assert "reward    0.55 (" in score_table({"b": scores}) and "@" not in score_table({"b": scores})


@pytest.mark.heavy
def test_a_run_whose_reward_proves_graded_follows_the_reward_from_then_on(settings, file, tmp_path, capsys):
    run, job = tmp_path / "run", [f"reward.function={file}:graded_in_step_two", "eval={every: 1, samples: 2}"]
    job += ["train={steps: 2, prompts_per_step: 1}", "rollout={group_size: 2, record: true}"]
    assert train(settings, *job) == 0
    assert [row.get("reward/accuracy") for row in rows(run / "metrics.jsonl")] == [0, None]
    scores = [(row.get("eval/few/avg"), row["eval/few/reward"]) for row in rows(run / "eval.jsonl")]
    assert scores == [(0, 0), (None, 0.1), (None, 0)]
    best = json.loads((run / "best/best.json").read_text())
    assert (best["step"], best["metric"], best["score"]) == (1, "eval/few/reward", 0.1)
    log = (run / "console.log").read_text()
    assert "keep_best follows eval/few/reward" in log and "after 1 steps: eval/few/reward 0.1\n" in log

    assert main(["samples", str(run), "--step=2"]) == main(["report", str(run), f"--output={tmp_path}/p.html"]) == 0
    said, page = capsys.readouterr().out, (tmp_path / "p.html").read_text()
    assert "group 0, reward 0.1" in said and "Peak reward" in page and "Avg@k" not in page
    replay = f"rollout={{engine: replay, replay_path: {run}/rollouts.jsonl}}", f"output_dir={tmp_path}/again"
    assert train(settings, *job, *replay) == 0
    assert untimed(tmp_path / "again", "rollout/") == untimed(run, "rollout/")
