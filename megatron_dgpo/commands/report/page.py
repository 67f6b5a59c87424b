"""Writes one self-contained HTML page for one run or several."""

import re
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import jinja2

from megatron_dgpo.commands.report.changes import changes, in_words
from megatron_dgpo.commands.report.credit_sums import credit_tables
from megatron_dgpo.commands.report.curves import draw, line_style
from megatron_dgpo.commands.report.heat_map import HeatMap, heat_map
from megatron_dgpo.commands.report.runs import Row, Run, read_runs
from megatron_dgpo.commands.report.sample_facts import sample_facts
from megatron_dgpo.commands.report.seeds import compare, group_by_seed
from megatron_dgpo.errors import DgpoError

_CURVES = {
    "reward/mean": "Reward",
    "reward/accuracy": "Training accuracy",
    "reward/accuracy_with_skipped": "Training accuracy, estimated with the skipped problems",
    "rollout/skipped_solved": "Problems skipped as solved",
    "rollout/skipped_unsolved": "Problems skipped as unsolved",
    "response/length_mean": "Response length, tokens",
    "response/truncated": "Responses at the length limit",
    "episode/turns_mean": "Turns",
    "episode/calls_mean": "Calls in a response",
    "episode/failed_calls_mean": "Failed calls in a response",
    "episode/seconds_mean": "Seconds that a response waits for its calls",
    "entropy/mean": "Entropy, nats",
    "hellinger/mean": "Hellinger distance from the reference",
    "kl/exact": "Exact divergence from the reference",
    "weight/std": "Spread of the weights",
    "weight/ess": "Effective sample size of the weights",
    "tau": "tau",
    "critic/explained_variance": "Variance that the critic explains",
    "clip/fraction": "Clipped tokens",
    "grad_norm": "Gradient norm",
    "time/step": "Seconds a step",
    "time/reward": "Seconds of scoring, summed over responses",
}
_NO_CURVES = ("reward/timeouts", "reward/errors", "reward/equal_groups", "reward/std")
_SCORES = {"avg": {"avg": "Avg@k", "cons": "Cons@k", "pass": "Pass@k"}, "reward": {"reward": "reward"}}
"""A benchmark has the first kind of scores if its reward gives verdicts, and the second if its reward is graded."""
_PHASES = {
    "rollout": "generation and reward",
    "old_logprobs": "old policy",
    "reference": "reference",
    "update": "update",
    "values": "old values",
    "critic": "critic",
}
_STEPS_SHOWN = 3


def write_report(folders: Sequence[Path], output: Path) -> None:
    runs = read_runs(list(folders))
    if output.is_dir() or (output.exists() and output.suffix.lower() not in (".html", ".htm")):
        raise DgpoError(f"{output} exists and is not a page; give --output a new file")
    keys = dict.fromkeys(key for run in runs for row in run.evaluations for key in row)
    names = dict.fromkeys(key.split("/")[1] for key in keys if re.fullmatch("eval/[^/]+/(avg|reward)", key))
    benchmarks = [(name, kind) for name in names for kind in _SCORES if any(_result(run, name, kind) for run in runs)]
    titles = {
        f"eval/{name}/{score}": f"{name}, {title}"
        for name, kind in benchmarks
        for score, title in _SCORES[kind].items()
    }
    keys |= dict.fromkeys(key for run in runs for row in run.metrics for key in row if key not in _NO_CURVES)
    titles |= _CURVES | {key: key for key in keys if re.match("reward/|eval/[^/]+/[^/]+/", key) and key not in _CURVES}
    losses = {key: f"{key.split('/')[1]}, held-out loss" for key in keys if re.fullmatch("eval/[^/]+/loss", key)}
    if any(run.settings.get("algorithm.name") == "sft" for run in runs):
        losses["loss"] = "Training loss"
    titles = losses | titles
    if "rollout/skipped_solved" in keys:
        titles["reward/accuracy"] += ", without the skipped problems"
    phases = {
        name: title for name, title in _PHASES.items() if name not in ("values", "critic") or "time/critic" in keys
    }
    groups = group_by_seed(runs)
    trained = [group for group in groups if group.runs[0].metrics]
    has_accuracy = all("reward/accuracy" in run.metrics[-1] for run in runs if run.metrics)
    in_training = "reward/accuracy" if has_accuracy else "reward/mean"
    compared = [f"eval/{name}/{kind}" for name, kind in benchmarks] or [in_training]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    try:
        page = environment.get_template("report.html").render(
            runs=runs,
            groups=groups,
            styles=[line_style(number) for number in range(len(groups))],
            trained=trained,
            comparisons={titles[key]: compare(trained, key) for key in compared if len(groups) < len(runs)},
            in_percent={titles[key]: key.endswith(("/avg", "/accuracy")) for key in compared},
            benchmarks=benchmarks,
            scores=_SCORES,
            results=[[_result(run, name, kind) for name, kind in benchmarks] for run in runs],
            curves={title: draw(groups, key) for key, title in titles.items() if any(run.series(key) for run in runs)},
            phases=[*phases.values(), "other"],
            times=[_times(run, phases) for run in runs],
            scoring=[[seconds for _, seconds in run.series("time/reward")] for run in runs],
            differences=_differences([run for run in runs if run.settings]),
            changes=[changes(run) for run in runs],
            heat_maps=[_heat_maps(run) for run in runs],
            credit_tables=[credit_tables(run.credit_sums) for run in runs],
            sample_facts=sample_facts,
            audits=[_audits(run) for run in runs],
        )
        output.parent.mkdir(parents=True, exist_ok=True)
        output.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise DgpoError(f"cannot write {output}: {error.strerror}") from None
    except (jinja2.UndefinedError, KeyError, TypeError) as error:
        raise DgpoError(f"a saved score or metric is missing or not a number: {error}") from None


def _result(run: Run, benchmark: str, kind: str) -> dict[str, Any] | None:
    """Returns the run's last scores on the benchmark, with its first and its peak, if they are of this kind."""
    prefix = f"eval/{benchmark}/"
    rows = [row for row in run.evaluations if prefix + "avg" in row or prefix + "reward" in row]
    if not rows or kind != ("avg" if prefix + "avg" in rows[-1] else "reward"):
        return None
    rows = [row for row in rows if prefix + kind in row]
    peak = max(rows, key=lambda row: row[prefix + kind])
    last = {key.removeprefix(prefix): value for key, value in rows[-1].items()}
    start = rows[0][prefix + kind] if rows[0]["step"] == 0 else None
    return last | {"start": start, "peak": peak[prefix + kind], "peak_step": peak["step"]}


def _times(run: Run, phases: dict[str, str]) -> list[float]:
    """Returns the mean seconds per step of each phase, followed by the remainder of the step."""
    if not run.series("time/step"):
        return []
    whole, *parts = (fmean(row.get(f"time/{name}") or 0 for row in run.metrics) for name in ("step", *phases))
    return [*parts, max(0, whole - sum(parts))]


def _differences(runs: Sequence[Run]) -> dict[str, dict[str, Any]]:
    """Returns the settings that differ between the runs. One that changed during a run lists its values by step."""
    held = [
        run.settings | {key: in_words(spans) for key, spans in changes(run).items() if key in run.settings}
        for run in runs
    ]
    keys = dict.fromkeys(key for settings in held for key in settings if key != "output_dir")
    differing = (key for key in keys if len({repr(settings[key]) for settings in held if key in settings}) > 1)
    return {key: {run.name: settings.get(key) for run, settings in zip(runs, held, strict=True)} for key in differing}


def _heat_maps(run: Run) -> list[tuple[int, list[HeatMap]]]:
    """Returns the heat maps of the last recorded step, then of earlier steps that are spread over the run."""
    # GRPO's and DAPO's would be blank. An episode's weights hold None, so it is shown with any algorithm.
    uneven = (row for row in run.credit if any(weight != 1 for weight in row.get("weight") or [None]))
    steps = sorted({row["step"] for row in uneven}, reverse=True)
    shown = dict.fromkeys(steps[n * (len(steps) - 1) // (_STEPS_SHOWN - 1)] for n in range(_STEPS_SHOWN) if steps)
    try:
        return [(step, _shade(run, step, [row for row in run.credit if row["step"] == step])) for step in shown]
    except (KeyError, IndexError, TypeError, ValueError):
        raise DgpoError(f"{run.name}: a row of credit.jsonl is incomplete") from None


def _audits(run: Run) -> list[tuple[Row, list[HeatMap]]]:
    try:
        return [(audit, _shade(run, audit["step"], audit["examples"])) for audit in run.audits]
    except (KeyError, IndexError, TypeError, ValueError):
        raise DgpoError(f"{run.name}: an audit.json is incomplete; run dgpo audit again to rewrite it") from None


def _shade(run: Run, step: int, rows: Sequence[Row]) -> list[HeatMap]:
    distance = "KL" if run.setting_at("algorithm.divergence", step) == "reverse_kl" else "distance"
    return [heat_map(row, distance) for row in rows]
