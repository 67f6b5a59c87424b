"""Parses tool calls in Qwen's format: <tool_call>{"name": ..., "arguments": {...}}</tool_call>"""

import json
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

OPEN, CLOSE = "<tool_call>", "</tool_call>"
_MAX_DEPTH = 32
_SPACE = re.compile(r"\s*")


class ToolCall(NamedTuple):
    name: str = ""
    arguments: Mapping[str, Any] = {}
    fault: str = ""
    """Explains why the call cannot be parsed. It is empty for a well-formed call."""


def read_calls(text: str, thinking: bool = False) -> tuple[str, list[ToolCall]]:
    """Returns the text without its well-formed calls, and all the calls. Calls inside `<think>` are ignored."""
    content, calls, done = "", [], 0
    at = _skip_thinking(text, 0) if thinking else 0
    while tag := re.compile(f"<think>|{OPEN}").search(text, at):
        if tag[0] != OPEN:
            at = _skip_thinking(text, tag.end())
            continue
        call, at = _read(text, tag.end())
        calls.append(call)
        if not call.fault:
            content, done = content + text[done : tag.start()], at
    return (content + text[done:]).rstrip() if done else text, calls


def _skip_thinking(text: str, at: int) -> int:
    return end if (end := text.find("</think>", at)) >= 0 else len(text)


def _read(text: str, at: int) -> tuple[ToolCall, int]:
    """Parses one call. The JSON parser decides where it ends, because its strings may contain the tags."""
    try:
        value, end = json.JSONDecoder().raw_decode(text, _skip_space(text, at))
        _check(value, _MAX_DEPTH)
    except (ValueError, RecursionError) as error:
        why = getattr(error, "msg", "a number is too large, or it is nested too deeply")
        return ToolCall(fault=f"the call is not valid JSON ({why})"), at
    if not text.startswith(CLOSE, end := _skip_space(text, end)):
        return ToolCall(fault=f"the call's JSON must be followed by {CLOSE}"), end
    name, arguments = (value.get("name"), value.get("arguments", {})) if isinstance(value, dict) else (None, None)
    if not isinstance(name, str) or not isinstance(arguments, dict):
        return ToolCall(fault='a call must be {"name": a string, "arguments": an object}'), end
    return ToolCall(name, arguments), end + len(CLOSE)


def _check(value: Any, depth: int) -> None:
    """Rejects values that Python can parse but cannot pickle for a worker or save as JSON."""
    if depth < 0 or (isinstance(value, float) and not math.isfinite(value)):
        raise ValueError
    for inner in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        _check(inner, depth - 1)


def _skip_space(text: str, at: int) -> int:
    space = _SPACE.match(text, at)
    return space.end() if space else at
