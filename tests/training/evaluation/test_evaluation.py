"""The scores on worked cases, and whole evaluations."""

import itertools
import json
import os
import signal
from contextlib import closing
from functools import partial

import numpy as np
import pytest
import yaml
from support.checkpoints import make_checkpoint
from support.marks import repeat
from support.ranks import dgpo, redirect, rows, run_ranks, write_rows
from support.runs import assert_same_run, train

from megatron_dgpo.cli import main
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.config.schema import RewardConfig
from megatron_dgpo.rewards.scoring import Scorer
from megatron_dgpo.training.evaluation.grading import grade
from megatron_dgpo.training.evaluation.scores import bootstrap_interval, wilson_interval
from megatron_dgpo.training.evaluation.standalone import prepare_evaluation


@pytest.fixture(scope="module")
def scores_of():
    def scores(*problems):
        saved = [
            {
                "benchmark": "b",
                "problem": p,
                "sample": s,
                "prompt": "",
                "answer": "5",
                "response": given and f"Answer: {given}",
            }
            for p, answers in enumerate(problems)
            for s, given in enumerate(answers)
        ]
        return grade(saved, lambda _: scorer)["b"]

    with closing(Scorer(RewardConfig(timeout_seconds=60))) as scorer:
        yield scores


@pytest.mark.parametrize(
    ("answers", "avg", "cons", "passed"),
    [
        (["5", "05", "10/2", "3", "3"], 0.6, 1, 1),
        (["5", "5", "0.5", r"\frac{1}{2}", "2/4"], 0.4, 0, 1),
        (["5", "5", r"\sqrt{8}", r"2\sqrt{2}", r"\sqrt{2}\cdot 2"], 0.4, 0, 1),
        (["5", "5", "x+1", "1+x", "7"], 0.4, 1 / 2, 1),
        (["5", "6", "7", "", ""], 0.2, 1 / 3, 1),
        (["5", "", "", "", ""], 0.2, 1, 1),
        (["", ""], 0, 0, 0),
        (["4", "4"], 0, 0, 0),
    ],
)
def test_one_problem(scores_of, answers, avg, cons, passed):
    scores = scores_of(answers)
    assert [scores[key] for key in ("avg", "cons", "pass")] == pytest.approx([avg, cons, passed])


def test_problems_count_equally(scores_of):
    scores = scores_of("5555", "5666", "6677", "5566")
    assert [scores[key] for key in ("avg", "cons", "pass", "problems", "samples")] == [7 / 16, 1.5 / 4, 3 / 4, 4, 4]
    assert all(scores[f"{key}_low"] < scores[key] < scores[f"{key}_high"] for key in ("avg", "cons", "pass"))


def test_intervals():
    # Newcombe (1998), Statistics in Medicine 17, table II.
    assert wilson_interval(81 / 263, 263) == pytest.approx((0.2553, 0.3662), abs=1e-4)
    assert bootstrap_interval(np.zeros(20)) == pytest.approx((0, 0.1611), abs=1e-4)
    values = np.linspace(0, 1, 300)
    reach = 1.96 * values.std() / 300**0.5
    assert bootstrap_interval(values) == pytest.approx((0.5 - reach, 0.5 + reach), abs=0.003)


@pytest.fixture
def settings(tiny_model, tmp_path):
    (tmp_path / "r.py").write_text("def f(p, r, a): return len(r) % 3 - 0.5\ndef never(p, r, a): return 0")
    data = str(write_rows(tmp_path / "d.jsonl", [{"prompt": f"problem {n}", "answer": n} for n in range(5)]))
    made = {
        "output_dir": str(tmp_path / "run"),
        "model": {"path": str(tiny_model), "dtype": "float32"},
        "data": {"train": data, "eval": {"five": data}},
        "reward": {"function": f"{tmp_path}/r.py:f", "workers": 1},
        "rollout": {"group_size": 3, "max_response_tokens": 6, "max_sequences": 4},
        "train": {"steps": 2, "prompts_per_step": 2, "lr": 1e-2},
        "eval": {"every": 1, "samples": 4},
    }
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(made))
    return made


def _log_errors(evaluation, prepare):
    redirect(evaluation.config.output_dir.with_suffix(".errors"), [2])
    if prepare:
        prepare()


def evaluate(settings, output, *overrides, source=None, ranks=1, prepare=None):
    evaluation = prepare_evaluation(make_config(settings, overrides), None, source, output)
    return run_ranks(ranks, evaluation, partial(_log_errors, evaluation, prepare))


def responses(folder):
    return [row["response"] for row in rows(folder / "five.jsonl")]


def test_evaluation_leaves_training_alone_and_the_command_repeats_it(settings, tmp_path):
    assert train(settings) == train(settings, "data.eval={}", f"output_dir={tmp_path}/blind") == 0
    assert_same_run(tmp_path / "run", tmp_path / "blind")
    assert [row["step"] for row in rows(tmp_path / "run/eval.jsonl")] == [0, 1, 2]
    assert evaluate(settings, tmp_path / "newest", ranks=2) == 0
    assert responses(tmp_path / "newest") == responses(tmp_path / "run/eval/step-000002")
    assert responses(tmp_path / "newest") != responses(tmp_path / "run/eval/step-000000")
    scores = json.loads((tmp_path / "newest/scores.json").read_text())["five"]
    assert scores["reward"] == rows(tmp_path / "run/eval.jsonl")[-1]["eval/five/reward"]

    assert evaluate(settings, tmp_path / "newest", source=settings["model"]["path"]) == 1
    assert "from another model" in (tmp_path / "newest.errors").read_text()
    assert responses(tmp_path / "newest") == responses(tmp_path / "run/eval/step-000002")


def test_a_second_benchmark_and_more_samples_add_to_a_folder(settings, tmp_path):
    folder, data = tmp_path / "scores", settings["data"]["train"]
    assert evaluate(settings, folder, "eval.samples=2") == 0
    first = responses(folder)
    assert evaluate(settings, folder, f"data.eval={{other: {data}}}") == evaluate(settings, folder) == 0
    assert [text for n, text in enumerate(responses(folder)) if n % 4 < 2] == first
    assert json.loads((folder / "scores.json").read_text()).keys() == {"five", "other"}
    assert json.loads((folder / "settings.json").read_text())["evaluated"] == settings["model"]["path"]
    assert main(["report", str(folder), "--output", str(tmp_path / "page.html")]) == 0
    (folder / "other.jsonl").unlink()
    assert main(["eval", str(tmp_path / "config.yaml"), "--rescore", str(folder)]) == 1


def _after_tokens(count, action):
    from megatron_dgpo.rollout.engines import transformers_engine

    turns = itertools.count(1)

    def sample(*args, real=transformers_engine.sample):
        if next(turns) > count:
            action()
        return real(*args)

    transformers_engine.sample = sample


def _die():
    os.kill(os.getpid(), signal.SIGKILL)


def test_a_killed_evaluation_goes_on_and_can_be_scored_again(settings, tmp_path, capsys):
    assert evaluate(settings, tmp_path / "whole") == 0
    with pytest.raises(Exception, match="SIGKILL"):
        evaluate(settings, tmp_path / "parts", prepare=partial(_after_tokens, 20, _die))
    with (tmp_path / "parts/.rank-0.part").open("a") as file:
        file.write('{"benchmark": "fi')
    assert evaluate(settings, tmp_path / "parts", prepare=partial(_after_tokens, 12, _die)) == 0  # of 30 in all
    assert rows(tmp_path / "parts/five.jsonl") == rows(tmp_path / "whole/five.jsonl")

    again = ["eval", str(tmp_path / "config.yaml"), "model.path=./absent", f"reward.function={tmp_path}/r.py:never"]
    assert main([*again, "--rescore", str(tmp_path / "parts")]) == 0
    assert "Pass@4    0.0%" in capsys.readouterr().out and responses(tmp_path / "parts") == responses(
        tmp_path / "whole"
    )


@pytest.mark.heavy
@pytest.mark.parametrize("forms", [1, repeat(5)])
def test_aime_makes_960_generations_from_every_form_of_its_file(public_data, tmp_path, forms):
    model = make_checkpoint(
        tmp_path / "m", tokenizer=True, vocab_size=326, num_hidden_layers=1, max_position_embeddings=4096
    )
    files = {path.stem: str(path) for path in sorted((public_data / "aime").iterdir())[:forms]}
    settings = {
        "output_dir": str(tmp_path),
        "model": {"path": str(model)},
        "data": {"eval": files, "prompt_template": "dapo"},
    }
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(settings))
    result = dgpo("eval", tmp_path / "config.yaml", "rollout={max_response_tokens: 3, max_sequences: 32}")
    assert (result.returncode, result.stderr) == (0, "") and result.stdout.count("Cons@32") == len(files) == forms
    (folder,) = (tmp_path / "eval").iterdir()
    answers = {}
    for name in files:
        saved = rows(folder / f"{name}.jsonl")
        assert [(row["problem"], row["sample"]) for row in saved] == list(itertools.product(range(30), range(32)))
        assert all(row["prompt"].count("Solve the following") == 1 for row in saved)
        assert answers.setdefault(name[:6], ours := sorted(row["answer"] for row in saved)) == ours


def _note_refreshes(job):
    from megatron_dgpo.rollout.engines.transformers_engine import TransformersReplica

    def serving(self, policy, real=TransformersReplica.serving):
        with (job.config.output_dir / "refreshes").open("a") as file:
            print(policy.version, file=file)
        return real(self, policy)

    TransformersReplica.serving = serving


def test_a_step_after_an_evaluation_needs_no_second_refresh(settings, tmp_path):
    assert train(settings, f"output_dir={tmp_path}/run", prepare=_note_refreshes) == 0
    assert len(rows(tmp_path / "run/eval.jsonl")) == 3
    assert (tmp_path / "run/refreshes").read_text().split() == ["0", "1", "2"]
