"""Reward functions as people bring them: ours, verl's and TRL's."""

import json
import math
import shutil
from contextlib import closing

import numpy as np
import pytest
import torch
from support import ROOT
from support.ranks import rows, write_rows
from support.rewards import scores_of
from support.runs import train, untimed
from transformers import AutoModelForCausalLM

from megatron_dgpo.cli import main
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.config.reward import WeightedFunction
from megatron_dgpo.config.schema import RewardConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards.conventions import recognise
from megatron_dgpo.rewards.inputs import RewardInput
from megatron_dgpo.rewards.scoring import Scorer
from megatron_dgpo.training.job import prepare_job

ROW = {"data_source": "s", "extra_info": {"k": 1}, "solution": "sol", "prompt": "ignored"}
CASE = RewardInput(
    "P", "R", "A", source="s", truncated=True, row=ROW, ground_truth=[7], response_ids=[5], raw_response="R!"
)
INFO = {"k": 1, "num_turns": 2, "rollout_reward_scores": {}}
TALK = [[{"role": "assistant", "content": "R"}]]


@pytest.mark.parametrize(
    ("parameters", "seen"),
    [
        ("a, b, c", {"a": "P", "b": "R", "c": "A"}),
        ("response, answer, prompt", {"prompt": "P", "response": "R", "answer": "A"}),
        ("answer, response, /, *, prompt", {"prompt": "P", "response": "R", "answer": "A"}),
        ("question, response, gold", {"question": "P", "response": "R", "gold": "A"}),
        ("response, gold, prompt", {"prompt": "P", "response": "R", "gold": "A"}),
        ("response, question, gold", {"question": "P", "response": "R", "gold": "A"}),
        ("response, gold=None, prompt=None", {"prompt": "P", "response": "R", "gold": "A"}),
        ("response, answer, question=None", {"question": "P", "response": "R", "answer": "A"}),
        ("response, answer, scale=None", {"scale": None, "response": "R", "answer": "A"}),
        ("prompt, response, ground_truths", {"prompt": "P", "response": "R", "ground_truths": "A"}),
        ("row, a, b, c", {"row": ROW, "a": "P", "b": "R", "c": "A"}),
        ("response, answer, scale=2", {"response": "R", "answer": "A", "scale": 2}),
        ("prompt, response, scale=2", {"prompt": "P", "response": "R", "scale": 2}),
        ("response, scale=2, answer=None, /", {"response": "R", "answer": "A", "scale": 2}),
        ("response, *rest", {"response": "R", "rest": ("P", "A")}),
        ("data_source, solution_str, ground_truth", {"data_source": "s", "solution_str": "R", "ground_truth": [7]}),
        ("ground_truth, solution_str, prompt", {"prompt": "P", "solution_str": "R", "ground_truth": [7]}),
        ("data_sources, solution_strs, ground_truths", {"solution_strs": ["R"], "ground_truths": [[7]]}),
        ("prompts, completions, solution", {"prompts": ["P"], "completions": ["R"], "solution": ["sol"]}),
        ("response, answer, row", {"response": "R", "answer": "A", "row": ROW}),
        ("q, response, a=None, scale=2, **kw", {"q": "P", "response": "R", "a": "A", "scale": 2, "kw": {}}),
        ("question, solution_str, ground_truth, **kw", {"question": "P", "solution_str": "R"}),
        ("*args", {"args": ("P", "R", "A")}),
        ("p, r, a, row, *, truncated", {"r": "R", "row": ROW, "truncated": True}),
        ("raw_response, response_ids", {"raw_response": "R!", "response_ids": [5]}),
        ("response, answer", {"response": "R", "answer": "A"}),
        (
            "data_source, solution_str, ground_truth, extra_info=None",
            {"data_source": "s", "solution_str": "R", "ground_truth": [7], "extra_info": INFO},
        ),
        ("data_source, response, ground_truth, extra_info=None", {"data_source": "s", "response": "R"}),
        ("solution_str, ground_truth, method='strict'", {"solution_str": "R", "ground_truth": [7], "method": "strict"}),
        ("solution_str, ground_truth, **kw", {"kw": {"data_source": "s", "extra_info": INFO}}),
        ("data_sources, solution_strs, ground_truths, extra_infos", {"solution_strs": ["R"], "extra_infos": [INFO]}),
        ("prompts, completions, solution, **kw", {"prompts": ["P"], "completions": ["R"], "solution": ["sol"]}),
        ("completions: list[list[dict[str, str]]], **kw", {"completions": TALK}),
        ("completion_ids", {"completion_ids": [[5]]}),
    ],
)
def test_what_each_signature_gets(parameters, seen):
    exec(f"def f({parameters}): return locals()", scope := {})
    found = recognise(scope["f"], WeightedFunction(function="f")).call([CASE], {})
    assert {name: found[name] for name in seen} == seen


@pytest.mark.parametrize(
    "parameters",
    [
        "x, y",
        "a, b, c, d",
        "**kw",
        "solution_str, ground_truth, tokenizer, judge",
        "prompt, answer",
        "response, gold",
        "response, gold, question",
        "response, goldAnswer, userPrompt",
        "response, tests, task",
        "data_source, solution_str, ground_truth, extra_info, tokenizer",
        "solution, answer, x",
        "q, answer, key",
        "prompt, response, mode='strict'",
        "prompt, completions, answer",
    ],
)
def test_a_signature_that_fits_nothing_or_has_two_readings_is_refused(parameters):
    exec(f"def f({parameters}): pass", scope := {})
    with pytest.raises(DgpoError, match="fits no convention"):
        recognise(scope["f"], WeightedFunction(function="f"))


FUNCTIONS = """
import zlib
def verl(data_source, solution_str, ground_truth, extra_info, bonus=0):
    return {"score": len(solution_str) + bonus, "acc": solution_str == "right", "pred": "text", "mean": 2}
async def trl(completions, log_metric, **kwargs):
    log_metric("batch", len(completions) - 1), log_metric("batch", len(completions) + 1)
    return [None if text == "skip" else len(text) / max(map(len, completions)) for text in completions]
def short(completions, **kwargs): return [1]
def no_score(p, r, a): return {"reward": 1}
def whole(prompt, response, answer, row, truncated, response_ids, raw_response):
    parts = {"ids": len(response_ids), "cut": truncated, "level": row["level"], "special": raw_response != response}
    return {"score": zlib.crc32(response.encode()) % 7 - 3, "accuracy": row["data_source"] == "easy"} | parts
def rank_in_group(completions, completion_ids, level, trainer_state, **kwargs):
    assert len(set(level)) == 1
    return [sorted(completion_ids).index(ids) + 100 * trainer_state.global_step for ids in completion_ids]
"""


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    (path := tmp_path_factory.mktemp("rewards") / "r.py").write_text(FUNCTIONS)
    return path


def scores(function, *responses):
    return scores_of(RewardConfig(function=function), [RewardInput("p", text, "2") for text in responses])


def test_results_by_each_convention(file):
    (wrong,) = scores(f"{file}:verl", "wrong")
    assert (wrong.reward, wrong.correct, wrong.parts) == (5, False, {"acc": 0, "mean": 2})
    first, second, third = scores(f"{file}:trl", "12345678", "12", "skip")
    assert (first.reward, second.reward, second.parts) == (1, 0.25, {"batch": 3}) and math.isnan(third.reward)
    assert "returned [1], not a list of 2 results" in scores(f"{file}:short", "a", "b")[1].failure.message
    assert 'with no "score"' in scores(f"{file}:no_score", "a")[0].failure.message


def test_several_functions_are_weighted_and_a_verdict_says_what_is_correct(file):
    mixed = [f"{file}:trl", "built_in", {"function": f"{file}:verl", "weight": 0.5, "options": {"bonus": 1}}]
    right, wrong = scores(mixed, "Answer: 2", "skip")
    assert (right.reward, right.correct, wrong.reward, wrong.correct) == (1 + 5 + 1, True, -1 + 2.5, False)
    assert wrong.parts == {"built_in": -1, "verl": 5, "verl/acc": 0, "verl/mean": 2}


@pytest.mark.parametrize(
    ("annotation", "key", "is_conversation", "gets"),
    [
        ("", None, False, ["R"]),
        ("", None, True, TALK),
        ("", "messages", False, TALK),
        ("", "text", True, ["R"]),
        (": list[str]", None, True, ["R"]),
        (": list[str]", "messages", False, TALK),
    ],
)
def test_completions_have_the_form_of_the_file_unless_one_is_declared(annotation, key, is_conversation, gets):
    exec(f"def f(completions{annotation}, **kw): return completions", scope := {})
    case = CASE._replace(messages=[{"role": "user", "content": "P"}]) if is_conversation else CASE
    assert recognise(scope["f"], WeightedFunction(function="f", completions=key)).call([case], {}) == gets


def test_a_trl_function_that_raises_is_told_its_form_and_no_other_function_may_have_one(tmp_path, file):
    (tmp_path / "r.py").write_text("def f(completions, **kw): return [one[0]['content'] for one in completions]")
    message = scores(f"{tmp_path}/r.py:f", "a")[0].failure.message
    assert "TypeError" in message and "completions as text" in message and "`completions: messages`" in message
    with pytest.raises(DgpoError, match="only a function in TRL's convention"):
        scores({"function": f"{file}:verl", "completions": "text"})
    assert "completions" not in WeightedFunction(function="f").model_dump()  # A stored run's entries have no such key.


def test_the_built_in_reward_knows_of_cut_offs_thinking_choices_and_lists():
    cases = [
        RewardInput("", "Answer: 2", "2", truncated=True),
        RewardInput("", "Answer: 2", "2", thinking=True),
        RewardInput("", "Answer: bat", "B", choices=("frog", "bat"), source="zoo"),
        RewardInput("", "Answer: Mokum", "either", accepted=("Amsterdam", "Mokum")),
    ]
    with closing(Scorer(RewardConfig(on_truncation=-0.25))) as scorer:
        found = [(one.reward, one.correct, one.source) for one in scorer.submit(*cases).result(60)]
    assert found == [(-0.25, False, ""), (-1, False, ""), (1, True, "zoo"), (1, True, "")]


@pytest.fixture
def settings(tiny_model, tmp_path, file):
    items = [{"prompt": "same", "level": n, "data_source": ("easy", "<b>hard")[n % 2]} for n in range(4)]
    data = str(write_rows(tmp_path / "d.jsonl", items))
    return {
        "output_dir": str(tmp_path / "run"),
        "model": {"path": str(tiny_model), "dtype": "float32"},
        "data": {"train": data, "eval": {"few": data}},
        "reward": {"function": f"{file}:whole", "workers": 1},
        "rollout": {
            "group_size": 3,
            "max_response_tokens": 9,
            "stop_token_ids": list(range(0, 326, 9)),
            "record": True,
        },
        "train": {"steps": 2, "prompts_per_step": 4},
        "eval": {"samples": 2},
    }


def test_parts_and_sources_reach_the_metrics_the_report_a_replay_and_a_rescoring(settings, tmp_path, capsys):
    run = tmp_path / "run"
    assert train(settings) == 0
    first, recorded = rows(run / "metrics.jsonl")[0], rows(run / "rollouts.jsonl")[:12]
    assert first["reward/ids"] == pytest.approx(np.mean([len(row["response_ids"]) for row in recorded]))
    assert 0 < first["reward/cut"] == pytest.approx(np.mean([row["truncated"] for row in recorded]))
    assert [first[f"reward/{key}"] for key in ("level", "accuracy", "accuracy/easy", "accuracy/<b>hard")] == [
        1.5,
        0.5,
        1,
        0,
    ]
    scores = rows(run / "eval.jsonl")[-1]
    assert [scores[f"eval/few/{key}"] for key in ("problems", "avg", "accuracy/easy", "reward/level")] == [
        4,
        0.5,
        1,
        1.5,
    ]

    assert main(["report", str(run), f"--output={tmp_path}/page.html"]) == 0
    page = (tmp_path / "page.html").read_text()
    assert all(key in page for key in ("reward/level", "reward/accuracy/&lt;b&gt;hard", "eval/few/accuracy/easy"))
    before = (run / "eval/step-000002/scores.json").read_text()
    assert main(["eval", str(run / "resolved_config.yaml"), f"--rescore={run}/eval/step-000002"]) == 0
    assert (run / "eval/step-000002/scores.json").read_text() == before

    replay = f"rollout={{engine: replay, replay_path: {run}/rollouts.jsonl}}", f"output_dir={tmp_path}/again"
    assert train(settings, *replay) == 0
    again = untimed(tmp_path / "again")[0]
    assert {key: again[key] for key in first if "reward/" in key} == {k: v for k, v in first.items() if "reward/" in k}
    assert first["time/reward"] > 0 and "<th>scoring</th>" in page

    model, stop_ids = AutoModelForCausalLM.from_pretrained(run / "hf"), settings["rollout"]["stop_token_ids"]
    torch.manual_seed(0)
    *body, last = model.generate(torch.tensor([[5, 6]]), do_sample=True, max_new_tokens=200)[0, 2:].tolist()
    assert last in stop_ids and not set(body) & set(stop_ids)


def test_a_batched_function_gets_each_group_whole_from_several_ranks(settings, tmp_path, file):
    assert train(settings, f"reward.function={file}:rank_in_group", "parallel.data=2") == 0
    recorded = rows(tmp_path / "run/rollouts.jsonl")
    for group in (recorded[start : start + 3] for start in range(0, 24, 3)):
        ranked = sorted(row["response_ids"] for row in group)
        assert [row["reward"] for row in group] == [
            ranked.index(r["response_ids"]) + 100 * (r["step"] - 1) for r in group
        ]
    with pytest.raises(DgpoError, match="takes the column level; the columns are prompt"):
        bare = write_rows(tmp_path / "bare.jsonl", [{"prompt": "p"}])
        prepare_job(make_config(settings, [f"reward.function={file}:rank_in_group", f"data.train={bare}"]))


def test_a_resumed_run_notices_changed_files(settings, tmp_path, file):
    def resumed():
        job = prepare_job(make_config(settings, [*own, "train.steps=2"]))
        return " ".join(note for note in job.notes if "has changed" in note), job.checkpoint.state["data"]["drawn"]

    own = f"reward.function={shutil.copy(file, tmp_path)}:whole", "data.eval={}", "train.prompts_per_step=3"
    assert train(settings, *own, "train.steps=1") == 0
    items = rows(tmp_path / "d.jsonl")
    (tmp_path / "d.jsonl").write_text("\n\n".join(map(json.dumps, items)))
    assert resumed() == ("", 3)
    write_rows(tmp_path / "d.jsonl", [row | {"level": row["level"] + 1} for row in items])
    assert resumed()[1] == 3 and "its position is kept" in resumed()[0]
    write_rows(tmp_path / "d.jsonl", [*items, items[0] | {"prompt": "new"}])
    (tmp_path / "r.py").write_text(FUNCTIONS + "# edited")
    notes, drawn = resumed()
    assert drawn == 0 and "an epoch of the new data begins" in notes and "r.py has changed" in notes


@pytest.mark.parametrize(
    ("response", "score"),
    [
        ("</think><answer> 79 - (60 - 17) = 36</answer>", 1),
        ("<answer>36</answer>", 0.1),
        ("<answer>79 - 60 + 17 + 17 - 17</answer>", 0.1),
        *((f"<answer>{text}</answer>", 0) for text in ("9 ** 9 ** 9", "__import__('os')", "1 / 0", "(" * 199, "\0")),
        ("79 - 60 + 17", 0),
    ],
)
def test_the_countdown_example(response, score):
    case = RewardInput("", response, '{"numbers": [79, 17, 60], "target": 36}')
    (outcome,) = scores_of(RewardConfig(function=f"{ROOT}/examples/rewards.py:countdown"), [case])
    assert (outcome.reward, outcome.correct) == (score, score == 1)
