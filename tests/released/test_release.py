"""The two promises: what a release offered is still there, and what it stored still opens."""

import json
import shutil
from pathlib import Path

import pytest
import torch
import yaml
from released.surface import ROOT, surface
from support.checkpoints import read_tensors
from support.oracle import relative_error
from support.ranks import rows
from support.runs import train, untimed

from megatron_dgpo.cli import main
from megatron_dgpo.model_files.folder import open_model

RELEASES = sorted(Path(__file__).parent.glob("format-*"))
ONLY_WITH_OVERLAP = {f"rollout/{name}" for name in ("groups_restarted", "staleness_max", "staleness_mean")}
ONLY_SOMETIMES = ONLY_WITH_OVERLAP | {"reward/unscored"}


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def stored(request, tmp_path, monkeypatch):
    """A copy, as the current folder: its paths are relative."""
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "stored"))
    return Path.cwd()


def lost(old, new, place=""):
    """What `new` lacks of `old`, or has changed."""
    if isinstance(old, dict):
        yield from (f"{place}{key} is gone" for key in old if key not in new)
        for key in old.keys() & new.keys():
            yield from lost(old[key], new[key], f"{place}{key}: ")
        added = (key for key in new.keys() - old.keys() if isinstance(new[key], dict) and new[key].get("required"))
        yield from (f"{place}{key} is new, and required" for key in added)
    elif place.startswith("functions"):
        if new[: len(old)] != old or any(default == "required" for *_, default in new[len(old) :]):
            yield f"{place}was {old} and is {new}"
    elif isinstance(old, list):
        yield from (f"{place}{item} is gone" for item in old if item not in new)
    elif old != new and not (place.endswith("required: ") and old):  # what was required may become optional
        yield f"{place}was {old} and is {new}"


def test_nothing_of_the_public_surface_is_gone(stored):
    assert list(lost(json.loads((stored / "surface.json").read_text()), surface())) == []


def test_the_comparison_notices_each_kind_of_loss(stored):
    old, new = (json.loads((stored / "surface.json").read_text()) for _ in range(2))
    new["functions"]["is_correct"].reverse()
    del new["commands"]["dgpo plan"]["--json"]
    new["settings"]["train.lr"]["default"] = "1e-05"
    new["settings"]["rollout.engine"]["choices"].remove("replay")
    new["settings"]["train.novelty"] = {"required": True}
    new["variables"].pop()
    assert len(list(lost(old, new))) == 6


def assert_as_the_release_went_on(run, stored, but=()):
    for ours, theirs in (("hf", "expected"), ("critic", "expected/critic")):
        found, expected = read_tensors(run / ours), read_tensors(stored / theirs)
        assert found.keys() == expected.keys()
        for name, value in found.items():
            assert relative_error(value, expected[name].double()) < 1e-3, name  # Adam magnifies another CPU's rounding
    for got, want in zip(untimed(run), untimed(stored / "expected", ("episode/seconds", *but)), strict=True):
        assert {key: got[key] for key in want} == pytest.approx(want, rel=2e-3, abs=1e-4)


def test_a_stopped_run_resumes_at_another_layout_and_is_reported_on(stored):
    before = (stored / "run/metrics.jsonl").read_bytes()
    settings = yaml.safe_load((stored / "run/resolved_config.yaml").read_text())
    assert train(settings, "parallel={tensor: 1, pipeline: 2, data: 1, expert: 1}") == 0
    assert (stored / "run/metrics.jsonl").read_bytes().startswith(before)
    assert_as_the_release_went_on(stored / "run", stored)
    sampled = "step", "prompt_ids", "response_ids", "reward", "response_mask", "routes"
    for name, keys in (("rollouts", sampled), ("eval", ("eval/sums/avg",))):
        got, want = ([list(map(row.get, keys)) for row in rows(f"{at}/{name}.jsonl")] for at in ("run", "expected"))
        assert got == want
    if settings["checkpoint"].get("keep_best"):  # the stored best policy still counts, and no later one beats it
        assert rows("run/best/best.json") == rows("expected/best.json") and not list(stored.glob("run/best-*"))
        torch.testing.assert_close(read_tensors(stored / "run/best"), read_tensors(stored / "run/exports/step-000002"))

    released = {*json.loads((stored / "surface.json").read_text())["metrics"], *rows("expected/metrics.jsonl")[0]}
    assert released - rows("run/metrics.jsonl")[-1].keys() == released & ONLY_SOMETIMES
    source = "".join(path.read_text() for path in ROOT.glob("megatron_dgpo/**/*.py"))
    assert all(f'"{key}"' in source for key in ONLY_SOMETIMES)  # other suites check their values
    assert rows("expected/eval.jsonl")[-1].keys() <= rows("run/eval.jsonl")[-1].keys()


def test_recorded_rollouts_replay_on_the_converted_model(stored):
    replay = "rollout={engine: replay, replay_path: expected/rollouts.jsonl}", "model.path=converted"
    settings = yaml.safe_load((stored / "config.yaml").read_text())
    assert train(settings, *replay, "output_dir=again", "parallel={tensor: 1, data: 1, expert: 1}") == 0
    live = "episode/", "rollout/probe_gap", "rollout/tokens_generated", "rollout/preemptions"
    assert_as_the_release_went_on(stored / "again", stored, but=live)


def test_the_converted_model_and_the_checkpoint_convert_back(stored):
    assert main(["convert", "converted", "back"]) == main(["convert", "run", "policy"]) == 0
    original = read_tensors(stored / "model")
    torch.testing.assert_close(read_tensors(stored / "back"), original, rtol=0, atol=0)
    moves = [(value - original[name]).abs().max() for name, value in read_tensors(stored / "policy").items()]
    assert min(moves) > 0 and max(moves) < 0.01  # four Adam steps at rates of 0.001 and 0.002


def test_the_run_and_the_evaluation_are_reported_on_and_scored_again(stored):
    scores = json.loads((stored / "evaluation/scores.json").read_text())
    assert main(["report", "run", "evaluation"]) == 0
    page = (stored / "report.html").read_text()
    assert page.count(f"{100 * scores['sums']['avg']:.1f}") >= 2 and "Hellinger distance" in page
    assert main(["eval", "config.yaml", "--rescore=evaluation"]) == 0
    again = json.loads((stored / "evaluation/scores.json").read_text())
    assert {key: again["sums"][key] for key in scores["sums"]} == pytest.approx(scores["sums"])


@pytest.mark.parametrize("folder", ["best", "exports/step-000002"])
def test_a_stored_export_opens_as_the_policy_of_its_step(folder, tmp_path):
    run = Path(__file__).with_name("format-2") / "run"
    assert main(["convert", str(run), str(tmp_path / "policy")]) == 0
    exported = dict(open_model(str(run / folder)).weights())
    torch.testing.assert_close(exported, read_tensors(tmp_path / "policy"), rtol=0, atol=0)
