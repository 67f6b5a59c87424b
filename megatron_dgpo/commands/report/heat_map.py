"""Splits a response into spans of text that are shaded by their credit weights."""

import math
import re
from dataclasses import dataclass
from itertools import compress
from statistics import pstdev
from typing import NamedTuple

from megatron_dgpo.commands.report.runs import Row, is_number

NEARLY_EQUAL_STD = 0.05  # At a weight/std below this, no lift is far enough from 1 to matter.
_LEAST_REACH = 1.25  # no smaller weight gets the full colour, so that nearly equal weights look nearly equal
_LEAST_WEIGHT = 0.2  # on a log scale, weights near 0 would wash out all the others


@dataclass(frozen=True)
class Span:
    text: str
    heat: float
    """This is the shade, from -1 for the least credit to 1 for the most."""
    details: str
    sampled: bool = True
    """This is false for text that the model only read, such as a tool's result."""


class Point(NamedTuple):
    """Locates a point of the value curve, in percent of the picture's width and height."""

    x: float
    y: float
    details: str


@dataclass(frozen=True)
class HeatMap:
    row: Row
    prompt: str
    spans: list[Span]
    reach: float
    """This weight gets the full colour, and its reciprocal gets the full opposite colour."""
    extremes: tuple[float, float]
    nearly_equal: bool
    values: list[Point]
    """Only an audited response has a value curve."""


def heat_map(row: Row, distance: str) -> HeatMap:
    """Shades a response on a logarithmic scale, which widens to fit all of its weights but the outliers."""
    logs = [math.log(max(weight, _LEAST_WEIGHT)) if is_number(weight) else 0 for weight in row["weight"]]
    mask = row.get("response_mask") or [1] * len(logs)
    sizes = sorted(map(abs, compress(logs, mask)))
    scale = max(sizes[len(sizes) * 98 // 100], max(logs) / 8, math.log(_LEAST_REACH))
    spans, start = [], 0
    for end, text in enumerate(row["tokens"], 1):
        if text is not None:  # tokens that split a character share its span
            heat = max(logs[start:end], key=abs) / scale
            details = "\n".join(_details(row, token, distance) for token in range(start, end))
            spans.append(Span(visible(text), min(1, max(-1, heat)), details, any(mask[start:end])))
            start = end
    weights = list(filter(is_number, compress(row["weight"], mask))) or [1]
    extremes = min(weights), max(weights)
    nearly_equal = pstdev(weights) < NEARLY_EQUAL_STD and max(weights) < _LEAST_REACH
    return HeatMap(row, visible(row["prompt"]), spans, math.exp(scale), extremes, nearly_equal, _value_curve(row))


def _value_curve(row: Row) -> list[Point]:
    curve, tokens = row.get("value", []), [text or "" for text in row["tokens"]]
    low, high = min([0, *(value for _, value in curve)]), max([1, *(value for _, value in curve)])
    return [
        Point(
            round(100 * t / len(tokens), 2),
            round(100 * (high - value) / (high - low), 2),
            f"expected reward {value:.3g} after {t} tokens\n{visible(''.join(tokens[max(0, t - 8) : t]))}",
        )
        for t, value in curve
    ]


def visible(text: str) -> str:
    """Replaces control and bidirectional characters with symbols. A newline gets a symbol too, to show its shading."""
    text = re.sub("[\x00-\x08\x0b-\x1f]", lambda match: chr(0x2400 + ord(match[0])), text)
    return re.sub("[\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]", "\ufffd", text).replace("\n", "\u21b5\n")


def _details(row: Row, token: int, distance: str) -> str:
    named = {"weight": row["weight"][token], distance: row["divergence"][token], "entropy": row["entropy"][token]}
    return "   ".join(f"{name} {value:.5g}" for name, value in named.items() if is_number(value))
