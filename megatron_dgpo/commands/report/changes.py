"""Describes the settings and inputs that changed during a run."""

import json
from itertools import pairwise
from typing import Any, NamedTuple

from megatron_dgpo.checkpoints.history import affects_training
from megatron_dgpo.commands.report.runs import Run
from megatron_dgpo.config.loading import dotted_settings


class Span(NamedTuple):
    value: str
    steps: str


def changes(run: Run) -> dict[str, list[Span]]:
    """Returns each setting or input that changed, with its values in order."""
    firsts: dict[str, list[tuple[int, Any]]] = {}
    for before, after in pairwise(run.history):
        old = dotted_settings(before.settings)
        found = {key: (old[key], after.settings[key]) for key in before.other_settings(after)}
        for name in before.other_contents(after):
            found[f"the content of {name}"] = before.contents[name], after.contents[name]
        for key, (was, value) in found.items():
            firsts.setdefault(key, [(1, was)]).append((after.step, value))
    if run.settings.get("train.lr_decay", "none") == "none":  # then the number of steps changes none of them
        firsts.pop("train.steps", None)
    last = max((row["step"] for row in run.metrics), default=0)
    return {key: _spans(values, last) for key, values in firsts.items()}


def _spans(values: list[tuple[int, Any]], last_trained: int) -> list[Span]:
    ends = [*(first - 1 for first, _ in values[1:]), last_trained]
    return [
        Span(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False), _steps(first, last))
        for (first, value), last in zip(values, ends, strict=True)
    ]


def _steps(first: int, last: int) -> str:
    if last < first:
        return f"after step {first - 1}"
    return f"step {first}" if last == first else f"steps {first} to {last}"


def in_words(spans: list[Span]) -> str:
    return ", ".join(f"{span.value} ({span.steps})" for span in spans)


def turning_points(run: Run) -> list[int]:
    """Returns the steps from which the run trained differently."""
    return [
        after.step
        for before, after in pairwise(run.history)
        if any(map(affects_training, [*before.other_settings(after), *before.other_contents(after)]))
    ]
