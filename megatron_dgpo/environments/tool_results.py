"""Splits what a tool returns into the text that the model reads, and the reward and metrics that it must not see."""

import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple


class ToolResult(NamedTuple):
    text: str
    reward: float = 0.0
    metrics: Mapping[str, Any] = {}


def read_tool_result(result: Any) -> ToolResult:
    """Parses a tool's return value, which may be verl's (text, reward, metrics). Data other than text becomes JSON."""
    shown, reward, metrics = (*result, None, None)[:3] if _is_verls(result) else (result, None, None)
    if reward is not None and not (_is_number(reward) and math.isfinite(reward)):
        raise ValueError("its reward is not a finite number")
    if type(shown).__name__ == "ToolResponse":  # verl's class
        shown = getattr(shown, "text", None) or ""
    text = shown if isinstance(shown, str) else json.dumps(shown, ensure_ascii=False, default=_jsonable)
    # An evaluation saves the metrics as JSON, so a reward gets them in that form in training too.
    saved = json.dumps(dict(metrics or {}), default=_jsonable, skipkeys=True)
    return ToolResult(text, float(reward or 0), json.loads(saved, parse_constant=lambda _: None))


def _is_verls(result: Any) -> bool:
    """Returns whether this is verl's tuple. A named tuple is not, nor is a pair of numbers, as `divmod` returns."""
    if type(result) is not tuple or not 1 <= len(result) <= 3:
        return False
    shown, reward, metrics = (*result, None, None)[:3]
    is_pair = metrics is None and not _is_number(shown) and (reward is None or _is_number(reward))
    return is_pair or isinstance(metrics, Mapping)


def _is_number(value: Any) -> bool:
    """Returns whether the value is a number. The scalars of NumPy and torch count, but their arrays do not."""
    return hasattr(value, "__float__") and not getattr(value, "ndim", 0) and not isinstance(value, str)


def _jsonable(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
