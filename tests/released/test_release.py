"""The two promises: what a release offered is still there, and what it stored still opens."""

import html
import json
import os
import shutil
from functools import partial
from pathlib import Path

import pytest
import torch
import yaml
from commands.audit.test_audit import audit
from environments.chatting import USERS, call, chat_job
from released.surface import surface
from rollout.test_scheduler import Run as SimulatedRun
from rollout.test_scheduler import rewards_at
from support.adapters import read_adapter
from support.checkpoints import read_tensors
from support.oracle import relative_error
from support.ranks import rows
from support.runs import train, untimed

from megatron_dgpo.cli import main
from megatron_dgpo.models.files.folder import open_model
from megatron_dgpo.user_code import load_function

RELEASES = sorted(Path(__file__).parent.glob("format-*"))
WITH_LORA = Path(__file__).with_name("format-2-7addef4")
with_lora = pytest.mark.parametrize("stored", [WITH_LORA], ids=[WITH_LORA.name], indirect=True)
ONLY_ON_A_GPU = {"perf/reserved_unallocated_gb"}  # tests/rehearsal/test_device.py finds it in a run's metrics
CHANGED_DEFAULTS = {
    "settings: reward.on_failure: default: was -1.0 and is None",
    "settings: data.train: keys: reward: keys: on_failure: default: was -1.0 and is None",
    "settings: data.eval: keys: reward: keys: on_failure: default: was -1.0 and is None",
}
# The stored runs have a graded reward. The releases counted each of its values above 0 as correct.
ACCURACIES = {f"reward/accuracy{end}" for end in ("", "_with_skipped", "/problems", "/more")}
ACCURACIES |= {f"eval/sums/{name}{end}" for name in ("avg", "cons", "pass") for end in ("", "_low", "_high")}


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
    released = json.loads((stored / "surface.json").read_text())
    released.pop("make targets", None)  # earlier releases listed these too, but they are for developers
    assert set(lost(released, surface())) - CHANGED_DEFAULTS == set()


def test_the_comparison_notices_each_kind_of_loss(stored):
    old, new = (json.loads((stored / "surface.json").read_text()) for _ in range(2))
    new["functions"]["is_correct"].reverse()
    del new["commands"]["dgpo plan"]["--json"]
    new["settings"]["train.lr"]["default"] = "1e-05"
    new["settings"]["rollout.engine"]["choices"].remove("replay")
    new["settings"]["train.novelty"] = {"required": True}
    new["variables"].pop()
    assert len(list(lost(old, new))) == 6


def assert_as_the_release_went_on(run, expected, but=()):
    for ours, theirs in (("hf", "."), ("critic", "critic"), ("adapter", "adapter")):
        found, wanted = read_tensors(run / ours), read_tensors(expected / theirs)
        assert found.keys() == wanted.keys()
        for name, value in found.items():
            assert relative_error(value, wanted[name].double()) < 1e-3, name  # Adam magnifies another CPU's rounding
    for got, want in zip(untimed(run), untimed(expected, ("episode/seconds", *but)), strict=True):
        want = {key: value for key, value in want.items() if key not in ACCURACIES}
        numbers = {key: value for key, value in want.items() if value is not None}
        assert {key: got[key] for key in numbers} == pytest.approx(numbers, rel=2e-3, abs=1e-4)
        assert all(got[key] is None for key in want.keys() - numbers.keys())
    assert not untimed(run)[-1].keys() & ACCURACIES


def test_a_stopped_run_resumes_at_another_layout_and_is_reported_on(stored):
    before, best = (stored / "run/metrics.jsonl").read_bytes(), read_tensors(stored / "run/best")
    settings = yaml.safe_load((stored / "run/resolved_config.yaml").read_text())
    assert train(settings, "parallel={tensor: 1, pipeline: 2, data: 1, expert: 1}") == 0
    assert (stored / "run/metrics.jsonl").read_bytes().startswith(before)
    assert_as_the_release_went_on(stored / "run", stored / "expected")
    sampled = "step", "prompt_ids", "response_ids", "reward", "response_mask", "routes"
    for name, keys in (("rollouts", sampled), ("eval", ("step",))):
        got, want = ([list(map(row.get, keys)) for row in rows(f"{at}/{name}.jsonl")] for at in ("run", "expected"))
        assert got == want
    got, want = ([row["eval/sums/reward"] for row in rows(f"{at}/eval.jsonl")] for at in ("run", "expected"))
    assert got == pytest.approx(want)
    if settings["checkpoint"].get(
        "keep_best"
    ):  # the stored best policy still counts, and no later reward beats its own
        assert rows("run/best/best.json") == rows("expected/best.json") and not list(stored.glob("run/best-*"))
        torch.testing.assert_close(read_tensors(stored / "run/best"), best, rtol=0, atol=0)
    for name in ("metrics", "eval"):
        assert rows(f"expected/{name}.jsonl")[-1].keys() - ACCURACIES <= rows(f"run/{name}.jsonl")[-1].keys()


def test_each_documented_metric_is_still_written(tmp_path):
    """The resumed runs above are compared with the stored ones, so this writes the metrics that those runs lack."""
    documented = {key for one in RELEASES for key in json.loads((one / "surface.json").read_text())["metrics"]}
    stored = {key for one in RELEASES for key in rows(one / "expected/metrics.jsonl")[-1]} - ACCURACIES

    (tmp_path / "r.py").write_text("def f(completions, **_): return [None, *range(1, len(completions))]")
    episodes = chat_job(tmp_path, [call("submit", guess=n) for n in range(40)])
    own = f"rollout.tools={USERS}:submit", f"reward.function={tmp_path}/r.py:f", "train.steps=1"
    assert train(episodes, *own, "algorithm={name: ppo, kl_coef: 0.1, kl_estimator: exact}") == 0
    overlapped = SimulatedRun(rewards_at(1), lambda draw: 1, max_staleness=1, skip_settled=True)
    overlapped.step(1, training=1)

    (written,) = rows(tmp_path / "run/metrics.jsonl")
    assert documented - stored - written.keys() - overlapped.metrics.keys() == ONLY_ON_A_GPU


def test_recorded_rollouts_replay_on_the_converted_model(stored):
    replay = "rollout={engine: replay, replay_path: expected/rollouts.jsonl}", "model.path=converted"
    settings = yaml.safe_load((stored / "config.yaml").read_text())
    assert train(settings, *replay, "output_dir=again", "parallel={tensor: 1, data: 1, expert: 1}") == 0
    live = "episode/", "rollout/probe_gap", "rollout/tokens_generated", "rollout/preemptions"
    live += "rollout/skipped_", "reward/accuracy_with_skipped"
    assert_as_the_release_went_on(stored / "again", stored / "expected", but=live)


def test_the_converted_model_and_the_checkpoint_convert_back(stored):
    assert main(["convert", "converted", "back"]) == main(["convert", "run", "policy"]) == 0
    original = read_tensors(stored / "model")
    torch.testing.assert_close(read_tensors(stored / "back"), original, rtol=0, atol=0)
    moves = {name: (value - original[name]).abs().max() for name, value in read_tensors(stored / "policy").items()}
    has_adapter = (stored / "policy/adapter").exists()
    trained = {name for name in original if name.endswith("_proj.weight") or not has_adapter}
    assert {name for name, move in moves.items() if move} == trained
    assert max(moves.values()) < 0.01  # four Adam steps at rates of 0.001 and 0.002


def test_the_run_and_the_evaluation_are_reported_on_and_scored_again(stored):
    scores = json.loads((stored / "evaluation/scores.json").read_text())
    assert main(["report", "run", "evaluation"]) == 0
    page = (stored / "report.html").read_text()
    assert page.count(f"{100 * scores['sums']['avg']:.1f}") >= 2 and "Hellinger distance" in page
    assert main(["eval", "config.yaml", "--rescore=evaluation"]) == 0
    again = json.loads((stored / "evaluation/scores.json").read_text())
    kept = {key: value for key, value in scores["sums"].items() if f"eval/sums/{key}" not in ACCURACIES}
    assert {key: again["sums"][key] for key in kept} == pytest.approx(kept) and "avg" not in again["sums"]


@pytest.mark.parametrize("folder", ["best", "exports/step-000002"])
def test_a_stored_export_opens_as_the_policy_of_its_step(folder, tmp_path):
    run = Path(__file__).with_name("format-2") / "run"
    assert main(["convert", str(run), str(tmp_path / "policy")]) == 0
    exported = dict(open_model(str(run / folder)).weights())
    torch.testing.assert_close(exported, read_tensors(tmp_path / "policy"), rtol=0, atol=0)


@with_lora
@pytest.mark.parametrize("name", ["sft", "branch"])
def test_sft_and_a_branch_whose_settings_changed_go_on_at_another_layout(stored, name):
    settings, history = yaml.safe_load(Path(name, "resolved_config.yaml").read_text()), rows(f"{name}/settings.jsonl")
    assert train(settings, "train.steps=4", "parallel={tensor: 1, data: 1}") == 0
    assert_as_the_release_went_on(stored / name, stored / "expected" / name)
    assert rows(f"{name}/settings.jsonl")[: len(history)] == history
    for got, want in zip(rows(f"{name}/eval.jsonl"), rows(f"expected/{name}/eval.jsonl"), strict=True):
        scores = {key: value for key, value in want.items() if not key.startswith("time/") and key not in ACCURACIES}
        assert {key: got[key] for key in scores} == pytest.approx(scores, rel=1e-3)


@with_lora
def test_a_new_branch_from_a_stored_checkpoint_equals_the_stored_branch(stored):
    branch = "checkpoint.start_from=run/checkpoints/step-000001", "algorithm.tau=0.2", "train.steps=2"
    assert train(yaml.safe_load(Path("config.yaml").read_text()), *branch, "output_dir=again") == 0
    found, expected = (read_adapter(stored / at) for at in ("again/adapter", "branch/exports/step-000002/adapter"))
    assert max(relative_error(found[name], value.double()) for name, value in expected.items()) < 1e-3


@with_lora
def test_the_report_shows_the_audit_the_changed_settings_and_what_was_set_aside(stored):
    assert main(["report", "run", "branch", "branch/earlier-1", "sft"]) == 0
    page = html.unescape((stored / "report.html").read_text())
    assert all(line in page for line in json.loads(Path("run/audit/step-000002/audit.json").read_text())["verdict"])
    assert "train.lr" in page and "earlier-1" in page


@with_lora
def test_the_audit_is_computed_again_from_its_stored_samples(stored):
    folder = stored / "run/audit/step-000002"
    samples, before = (folder / "samples.jsonl").read_bytes(), json.loads((folder / "audit.json").read_text())
    after, _ = audit(stored / "run", "parallel.tensor=1", prompts=5, rules=[], prepare=partial(os.chdir, stored))
    assert (folder / "samples.jsonl").read_bytes() == samples
    lifts = [{name: rule["lift"] for name, rule in one["rules"].items()} for one in (after, before)]
    assert lifts[0] == pytest.approx(lifts[1], rel=1e-3)


def test_a_saved_reward_finds_the_public_functions_where_the_release_had_them(tmp_path):
    """These are the bytes of `partial(is_correct, strict=False)`, and the setting for `is_correct`, in 7addef4."""
    saved = b"cfunctools\npartial\n(cmegatron_dgpo.grader.answers\nis_correct\ntR(cmegatron_dgpo.grader.answers\n"
    saved += b"is_correct\n(t(dVstrict\nI00\nsNtb."
    (tmp_path / "reward.pickle").write_bytes(saved)
    for spec in (f"{tmp_path}/reward.pickle:reward", "megatron_dgpo.grader.answers:is_correct"):
        reward = load_function(spec, "reward.function")
        assert reward(r"\boxed{4}", "4") and not reward(r"\boxed{5}", "4")
