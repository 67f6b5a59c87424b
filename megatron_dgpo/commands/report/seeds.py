"""Groups the runs that differ only in their seed, and compares the groups seed by seed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from megatron_dgpo.checkpoints.history import affects_measure, affects_training
from megatron_dgpo.commands.report.changes import changes
from megatron_dgpo.commands.report.runs import Run
from megatron_dgpo.intervals import mean_and_margin


class Mean(NamedTuple):
    step: int
    value: float
    margin: float
    """This is the half-width of the 95% t interval over seeds. It is infinite for one seed."""
    seeds: int


@dataclass(frozen=True)
class Seeds:
    runs: list[Run]

    @property
    def name(self) -> str:
        others = len(self.runs) - 1
        if not others:
            return self.runs[0].name
        return f"{self.runs[0].name} and {others} other {'seeds' if others > 1 else 'seed'}"

    def by_seed(self, key: str) -> dict[object, dict[int, float]]:
        return {run.settings.get("seed"): dict(run.series(key)) for run in self.runs}

    def means(self, key: str) -> list[Mean]:
        """Returns the mean at each step that every seed has reached."""
        return _means(list(self.by_seed(key).values()))

    def difference_from(self, baseline: "Seeds", key: str) -> list[Mean]:
        """Returns the mean difference at each step, over the seeds that both groups have."""
        ours, theirs = self.by_seed(key), baseline.by_seed(key)
        pairs = [(ours[seed], theirs[seed]) for seed in ours if seed in theirs]
        return _means([{step: one[step] - other[step] for step in one.keys() & other} for one, other in pairs])


def _means(curves: Sequence[dict[int, float]]) -> list[Mean]:
    steps = sorted(set.intersection(*map(set, curves))) if curves else []
    return [Mean(step, *mean_and_margin([curve[step] for curve in curves]), len(curves)) for step in steps]


def group_by_seed(runs: Sequence[Run]) -> list[Seeds]:
    """Groups the runs that differ only in their seed. A repeated seed is not independent, so it joins another group."""
    groups: list[Seeds] = []
    for run in runs:
        alike = (group for group in groups if run.metrics and _experiment(group.runs[0]) == _experiment(run))
        unused = (group for group in alike if run.settings.get("seed") not in group.by_seed("step"))
        if group := next(unused, None):
            group.runs.append(run)
        else:
            groups.append(Seeds([run]))
    return groups


def _experiment(run: Run) -> list[object]:
    """Returns everything but the seed that decides what a run learns, and what its scores mean."""
    held = run.settings | changes(run)
    settings = {key: held[key] for key in held if key != "seed" and (affects_training(key) or affects_measure(key))}
    decays = held.get("train.lr_decay", "none") != "none" and not held.get("train.lr_decay_steps")
    moves = any(held.get(f"algorithm.{name}_final") is not None for name in ("tau", "kappa"))
    if decays or (moves and not held.get("algorithm.schedule_steps")):  # such a schedule ends with the last step
        settings["train.steps"] = held.get("train.steps")
    return [bool(run.metrics), settings, run.history[-1].contents if run.history else None]


class Comparison(NamedTuple):
    start: Mean | None
    last: Mean | None
    difference: Mean | None
    """This is the paired difference from the first group."""


def compare(groups: Sequence[Seeds], key: str) -> list[Comparison]:
    found = []
    for group in groups:
        means = group.means(key)
        differences = [] if group is groups[0] else group.difference_from(groups[0], key)
        start = next((mean for mean in means if mean.step == 0), None)
        found.append(Comparison(start, means[-1] if means else None, differences[-1] if differences else None))
    return found
