"""A run's folder holds only that run's results, says under which settings they came about, and loses none."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from support import ROOT
from support.ranks import rows, write_rows
from support.runs import log_all, train

from megatron_dgpo.checkpoints.history import SettingsRecord, assumed_record
from megatron_dgpo.checkpoints.store import Checkpoint
from megatron_dgpo.cli import main
from megatron_dgpo.config.loading import load_config, make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime import jsonl
from megatron_dgpo.training.job import check_job

SCORES = [0.1, 0.3, 0.2, 0.6, 0.1, 0.7]
REWARD = """import zlib
def f(p, r, a): return {"score": (x := zlib.crc32(r.encode()) % 7), "accuracy": x > 0}
def g(p, r, a): return -1
"""
LOGS = ["metrics.jsonl", "eval.jsonl", "rollouts.jsonl", "credit.jsonl"]


def problems(path, answer="1"):
    return str(write_rows(path, [{"prompt": f"problem {n}", "answer": answer} for n in range(2)]))


def _score_by_the_list(job):
    from megatron_dgpo.training.evaluation.held_out import HeldOutAccuracy

    HeldOutAccuracy.evaluate = lambda self, step, real=HeldOutAccuracy.evaluate: (
        real(self, step) | {"eval/a/avg": SCORES[step]}
    )


@pytest.fixture(scope="module")
def finished(tiny_model, tmp_path_factory):
    """Five steps, with checkpoints of steps 2, 4 and 5, and an export and an evaluation of two sets after each."""
    folder = tmp_path_factory.mktemp("folder")
    (folder / "r.py").write_text(REWARD)
    data = problems(folder / "d.jsonl")
    settings = {
        "output_dir": str(folder / "run"),
        "model": {"path": str(tiny_model), "dtype": "float32"},
        "data": {"train": data, "eval": {"a": data, "b": data}},
        "reward": {"function": f"{folder}/r.py:f", "workers": 1},
        "rollout": {"group_size": 4, "max_response_tokens": 3, "record": True},
        "train": {"steps": 5, "prompts_per_step": 1, "lr": 1e-3},
        "eval": {"every": 1, "samples": 1},
        "report": {"every": 1},
        "checkpoint": {"every": 2, "keep": 3, "keep_best": "eval/a/avg", "export_every": 1},
    }
    assert train(settings, prepare=_score_by_the_list) == 0
    return settings, folder / "run"


def start(settings, *overrides):
    """Does to the folder what a run does before its first step, and returns what it says."""
    job, said = check_job(make_config(settings, overrides)), []
    job.stale_results(job.checkpoint).set_aside(said.append)
    return "\n".join(said)


def results(folder):
    """Every line of the logs and the generations, and every exported policy, wherever it lies in the folder."""
    lines = [line for path in folder.rglob("*.jsonl") for line in path.read_bytes().splitlines()]
    return {*lines, *(path.read_bytes() for path in folder.rglob("*.safetensors"))}


def names(folder):
    return sorted(path.name for path in folder.glob("*"))


def steps(path):
    return sorted({row["step"] for row in rows(path)})


def test_a_restart_from_nothing_keeps_none_of_the_dead_runs_results_as_its_own(copied):
    settings, run = copied
    for name in ("checkpoints", "hf"):
        shutil.rmtree(run / name)
    data, before = problems(run / "exports/step-000001/mine.jsonl"), results(run)
    replay = f"rollout={{engine: replay, replay_path: {run}/rollouts.jsonl}}"
    for setting in (f"model.path={run}/best", replay, f"data.eval.a={data}"):
        with pytest.raises(DgpoError, match="which this run would set aside"):
            check_job(make_config(settings, [setting]))
    assert "will set these results aside: best" in check_job(make_config(settings)).notes[-1]
    said = start(settings, "data.eval={}", "checkpoint.keep_best=null")
    assert f"moved to {run}/earlier-1" in said and "best, exports/step-000001" in said
    assert not any(path.is_file() for name in ("eval", "exports", "tensorboard") for path in run.glob(f"{name}/**/*"))
    assert not any((run / name).exists() for name in ("best", *LOGS)) and not list(run.glob(".best*"))
    assert before <= results(run) and steps(run / "earlier-1/metrics.jsonl") == [1, 2, 3, 4, 5]
    assert start(settings) == "" and not (run / "earlier-2").exists()


@pytest.mark.parametrize(("step", "best"), [(4, 3), (2, 1)])
def test_a_resume_from_an_earlier_step_gets_back_the_best_policy_of_that_time(copied, step, best):
    settings, run = copied
    for later in {4, 5} - set(range(step + 1)):
        shutil.rmtree(run / f"checkpoints/step-{later:06}")
    (run / "eval/model-0").mkdir()
    (run / "eval/model-0/settings.json").write_text(json.dumps({"evaluated": str(run / "checkpoints/step-000005")}))
    before, said = results(run), start(settings)
    assert "hf" in said and not (run / "hf").exists() and before <= results(run)
    assert names(run / "exports")[-1] == names(run / "eval")[-1] == f"step-{step:06}"
    assert (run / "earlier-1/eval/model-0").exists()
    for name in LOGS:
        assert steps(run / name)[-1] <= step < steps(run / "earlier-1" / name)[0]
    assert rows(run / "best/best.json")[0]["score"] == max(SCORES[: step + 1])
    weights = (run / name / "model.safetensors" for name in ("best", f"exports/step-{best:06}"))
    assert len({path.read_bytes() for path in weights}) == 1


def test_only_the_beaten_policies_that_a_checkpoint_needs_are_kept(finished):
    assert sorted(path.name for path in finished[1].glob(".best*")) == [".best-step-000001", ".best-step-000003"]


@pytest.mark.parametrize(
    ("change", "left"),
    [
        ("data.eval.a=@/corrected.jsonl", {"b"}),
        ("data.eval.b=@/corrected.jsonl", {"a"}),
        ("reward.function=@/r.py:g", set()),
        ("reward.function=@/edited/r.py:f", set()),
        ("eval.temperature=0", set()),
        ("rollout.max_response_tokens=9", set()),
        ("data.eval.a=@/moved.jsonl", {"a", "b"}),
        ("reward.function=@/r.py:f", {"a", "b"}),
        ("reward.correctness=f", {"a", "b"}),
        ("reward.workers=3", {"a", "b"}),
        ("eval.every=5", {"a", "b"}),
    ],
)
def test_scores_stay_only_while_they_measure_the_same(copied, tmp_path, change, left):
    settings, run = copied
    problems(tmp_path / "corrected.jsonl", "2"), problems(tmp_path / "moved.jsonl"), (tmp_path / "edited").mkdir()
    (tmp_path / "r.py").write_text(REWARD), (tmp_path / "edited/r.py").write_text(REWARD.replace("7", "2"))
    before, change = results(run), change.replace("@", str(tmp_path))
    said = start(settings, change)
    assert {key.split("/")[1] for row in rows(run / "eval.jsonl") for key in row if key != "step"} == left
    assert {path.stem for path in run.glob("eval/*/*.jsonl")} == left
    assert {name for path in run.glob("eval/*/scores.json") for name in json.loads(path.read_text())} == left
    assert (run / "best").exists() == ("a" in left) != ("best-earlier-1" in said)
    assert before <= results(run) and (run / "hf").exists() and ("earlier-1:" in said) == (len(left) < 2)
    assert start(settings, change) == ""


def test_a_run_that_goes_on_with_other_settings_warns_and_its_report_shows_both(copied, finished, tmp_path):
    settings, run = copied
    changes = "algorithm.name=grpo", "seed=1", "train.steps=6", f"data.eval.a={problems(tmp_path / 'a.jsonl', '2')}"
    assert train(settings, *changes, prepare=log_all) == 0
    assert re.search(r"warning: .* step 5 with other settings \(seed, algorithm.name\)", (tmp_path / "log").read_text())
    record = [(row["step"], row["settings"]["algorithm.name"]) for row in rows(run / "settings.jsonl")]
    assert record == [(1, "dgpo"), (6, "grpo")]
    scored = {name: [row["step"] for row in rows(run / "eval.jsonl") if f"eval/{name}/avg" in row] for name in "ab"}
    assert scored == {"a": [5, 6], "b": list(range(7))}
    best = max(row.get("eval/a/avg", 0) for row in rows(run / "eval.jsonl"))
    assert rows(run / "best/best.json")[0]["score"] == best != rows(run / "best-earlier-1/best.json")[0]["score"]
    assert (run / "earlier-1/eval/step-000005/b.jsonl").exists() != (
        run / "earlier-2/eval/step-000005/b.jsonl"
    ).exists()

    assert main(["report", str(run), str(finished[1]), f"--output={tmp_path}/report.html"]) == 0
    page = (tmp_path / "report.html").read_text()
    assert "<td>dgpo</td><td>steps 1 to 5</td>" in page and "<td>grpo</td><td>step 6</td>" in page
    assert "dgpo (steps 1 to 5), grpo (step 6)" in page and "the content of data.eval.a" in page

    shutil.rmtree(run / "checkpoints/step-000006")  # the step that GRPO trained is now undone
    start(settings, "train.steps=6")
    assert {row["settings"]["algorithm.name"] for row in rows(run / "settings.jsonl")} == {"dgpo"}


@pytest.mark.parametrize("release", ["format-1", "format-2"])
def test_a_released_run_lists_no_change_that_nobody_made_and_gets_a_record(tmp_path, monkeypatch, release):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/released" / release, tmp_path / "stored"))
    as_released = ["parallel.data=null", "reward.on_failure=-1"]  # That was the default.
    settings = load_config(Path("config.yaml"), as_released).model_dump(mode="json")
    assert not [note for note in check_job(make_config(settings)).resume_notes if not note.startswith("resuming")]
    assert (
        "changed since then: parallel.data was 2 and is 4"
        in check_job(make_config(settings, ["parallel.data=4"])).notes
    )
    assert start(settings, "train.lr=0.5", "reward.on_failure=null") == ""
    old, new = rows("run/settings.jsonl")
    assert (old["assumed"], new["assumed"], new["step"], new["settings"]["train.lr"]) == (True, False, 3, 0.5)


@pytest.mark.parametrize("named", [[], ["accuracy"]])
@pytest.mark.parametrize(("names", "alike"), [(("format", "accuracy"), False), (("accuracy", "format"), True)])
def test_the_scores_of_a_release_that_took_the_first_reward_for_accuracy_are_another_measure(names, alike, named):
    reward = {"function": [f"r.py:{name}" for name in names]}
    then = assumed_record(Checkpoint(Path(), 2, {"config": {"reward": reward}}))
    now = SettingsRecord.of(3, {"config": {"reward": reward | {"correctness": named}}}, "accuracy")
    assert then.measures_alike(now) == alike


def test_a_released_run_is_told_once_that_its_scores_are_an_older_graders(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/released/format-1", tmp_path / "stored"))
    job = check_job(load_config(Path("config.yaml")))
    job.checkpoint.state["config"]["reward"]["function"] = None
    job, said = replace(job, config=load_config(Path("config.yaml"), ["reward.function=null"])), []
    for _ in range(2):
        job.stale_results(job.checkpoint).set_aside(said.append)
    assert len(said) == 1 and "whose grader accepted" in said[0] and steps(Path("run/eval.jsonl")) == [0, 2]


def test_fp8_and_a_helper_named_like_a_data_set_change_the_measure():
    then = SettingsRecord(1, {}, {"data.py": "a", "data.train": "a"})
    assert then.measures_alike(SettingsRecord(2, {}, {"data.train": "b"}))
    assert not then.measures_alike(SettingsRecord(2, {}, {"data.py": "b"}))
    assert not then.measures_alike(SettingsRecord(2, {"rollout.quantization": "fp8"}, {}))


@pytest.mark.parametrize("name", [*LOGS, "settings.jsonl"])
@pytest.mark.parametrize(
    "line", [b'{"step": 1, "lo\n', b'{"step": 1, "\xff": 1}\n', b"[1]\n", b'{"step": 1e999}\n', b"no newline"]
)
def test_a_spoiled_log_is_one_error_that_names_the_line(copied, capsys, name, line):
    settings, run = copied
    first, *rest = (run / name).read_bytes().splitlines(keepends=True)
    (run / name).write_bytes(b"".join([first, line, *rest * line.endswith(b"\n")]))
    with pytest.raises(DgpoError, match=f"{name}, line 2: not a JSON object with a step; repair"):
        check_job(make_config(settings))
    if name != "rollouts.jsonl":  # the report does not read it
        assert main(["report", str(run)]) == 1 and f"{name}, line 2" in capsys.readouterr().err


def test_logs_that_a_crash_or_an_editor_left_are_mended_or_named(copied, monkeypatch):
    settings, run = copied
    whole = {name: (run / name).read_bytes() for name in LOGS}
    for name, ending in zip(LOGS, (b"", b"\n\0\0\0", b'\n{"st', b'\n{"step": 6, "lo'), strict=True):
        (run / name).write_bytes(whole[name].removesuffix(b"\n") + ending)
    monkeypatch.setattr(jsonl, "_TAIL_BYTES", 64)  # so that these count as very large
    start(settings)
    assert {name: (run / name).read_bytes() for name in LOGS} == whole
    monkeypatch.undo()
    write_rows(run / "metrics.jsonl", [{"step": 2}, {"step": 1}])
    with pytest.raises(DgpoError, match="line 2: step 1 comes after step 2"):
        start(settings)
    write_rows(run / "metrics.jsonl", [{"step": 1}])
    assert "has lost the steps from 2 to 5" in start(settings)
