"""Splits a response into spans of text that are shaded by their credit weights."""

import math
import re
from dataclasses import dataclass
from itertools import compress

from megatron_dgpo.report.runs import Row, is_number

_SMALLEST_SPREAD = 1e-4  # below this, differences are rounding
_LEAST_WEIGHT = 0.2  # on a log scale, weights near 0 would wash out all the others


@dataclass(frozen=True)
class Span:
    text: str
    heat: float
    """The shade, from -1 for the least credit to 1 for the most."""
    details: str
    sampled: bool = True
    """False for text that the model only read, such as a tool's result."""


@dataclass(frozen=True)
class HeatMap:
    row: Row
    prompt: str
    spans: list[Span]
    reach: float
    """The weight that gets the full colour; its reciprocal gets the full opposite."""


def heat_map(row: Row, distance: str) -> HeatMap:
    """Shades a response on its own scale, ignoring outliers, since weights often lie within a few percent of 1."""
    logs = [math.log(max(weight, _LEAST_WEIGHT)) if is_number(weight) else 0 for weight in row["weight"]]
    mask = row.get("response_mask") or [1] * len(logs)
    sizes = sorted(map(abs, compress(logs, mask)))
    scale = max(sizes[len(sizes) * 98 // 100], max(logs) / 8, _SMALLEST_SPREAD)
    spans, start = [], 0
    for end, text in enumerate(row["tokens"], 1):
        if text is not None:  # tokens that split a character share its span
            heat = max(logs[start:end], key=abs) / scale
            details = "\n".join(_details(row, token, distance) for token in range(start, end))
            spans.append(Span(visible(text), min(1, max(-1, heat)), details, any(mask[start:end])))
            start = end
    return HeatMap(row, visible(row["prompt"]), spans, math.exp(scale))


def visible(text: str) -> str:
    """Replaces control and bidirectional characters with symbols. A line break gets one too, since it has a weight."""
    text = re.sub("[\x00-\x08\x0b-\x1f]", lambda match: chr(0x2400 + ord(match[0])), text)
    return re.sub("[\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]", "\ufffd", text).replace("\n", "\u21b5\n")


def _details(row: Row, token: int, distance: str) -> str:
    named = {"weight": row["weight"][token], distance: row["divergence"][token], "entropy": row["entropy"][token]}
    return "   ".join(f"{name} {value:.5g}" for name, value in named.items() if is_number(value))
