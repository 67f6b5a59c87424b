"""Draws learning curves as inline SVG."""

import io
import re
from collections.abc import Sequence

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator, PercentFormatter

from megatron_dgpo.commands.report.changes import turning_points
from megatron_dgpo.commands.report.seeds import Seeds

# Okabe and Ito's colours, which stay apart for colour-blind readers, then others.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#7f7f7f", "#8c564b", "#6a3d9a")
_DASHES = ("solid", "dashed", "dotted")
_SHARES = ("/avg", "/cons", "/pass", "/accuracy", "/fraction", "/truncated", "/ess", "_skipped", "solved")


def line_style(number: int) -> tuple[str, str]:
    return COLOURS[number % len(COLOURS)], _DASHES[number // len(COLOURS) % len(_DASHES)]


def draw(groups: Sequence[Seeds], key: str) -> str:
    """Returns one metric's chart as SVG. It holds no user text, since the page adds the title and the legend."""
    figure = Figure(figsize=(4.2, 2.5), layout="tight")
    axes = figure.subplots()
    for number, group in enumerate(groups):
        _plot(axes, group, key, *line_style(number))
    if key == "weight/ess":  # it is often within a millionth of 1, and that should not look like a change
        axes.set_ylim(min(0.99, axes.get_ylim()[0]), max(1.0005, axes.get_ylim()[1]))
    axes.set_xlabel("step")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if key.endswith(_SHARES) or "/accuracy/" in key:
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    text = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": key}):
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return re.sub(
        r'(?s)^.*?(?=<svg)|<style.*?</style>| id="(?:figure|axes|patch|line2d|text|[xy]tick|matplotlib|Fill)[^"]*"',
        "",
        text.getvalue(),
    )


def _plot(axes: Axes, group: Seeds, key: str, colour: str, dashes: str) -> None:
    several, means = len(group.runs) > 1, group.means(key)
    for run in group.runs:
        if several and (points := run.series(key)):
            axes.plot(*zip(*points, strict=True), color=colour, linestyle=dashes, linewidth=0.5, alpha=0.6)
    if not means:
        return
    steps, values = [mean.step for mean in means], [mean.value for mean in means]
    axes.plot(steps, values, color=colour, linestyle=dashes, linewidth=1.4, marker="." if len(steps) < 12 else "")
    for step in turning_points(group.runs[0]):
        axes.axvline(step - 0.5, color=colour, linestyle="dashdot", linewidth=0.8)
    if several:  # the interval of a few seeds can be far wider than the curves, so it does not widen the axis
        low, high = ([mean.value + sign * mean.margin for mean in means] for sign in (-1, 1))
        band = list(zip([*steps, *steps[::-1]], [*low, *high[::-1]], strict=True))
        axes.add_artist(Polygon(band, color=colour, alpha=0.12, linewidth=0))
        return
    low, high = ([value for _, value in group.runs[0].series(f"{key}_{end}")] for end in ("low", "high"))
    if len(low) == len(high) == len(steps):
        axes.fill_between(steps, low, high, color=colour, alpha=0.12, linewidth=0)
