"""Reads a prompt from a cell, which holds text or a conversation with optional tools and tool calls."""

import json
import re
from contextlib import suppress
from typing import Any

from megatron_dgpo.data.formats import Cell
from megatron_dgpo.data.text import LONGEST_ROW
from megatron_dgpo.data.values import as_python, unpack
from megatron_dgpo.errors import DgpoError

Messages = tuple[tuple[str, str], ...]
"""A conversation as (role, content) pairs."""
_ROLES = {"human": "user", "gpt": "assistant"}
_ROLE_AND_CONTENT = ("role", "from", "content", "value")
_MESSAGES_AS_TEXT = re.compile(
    r"""(?s)\s*\[?\s*\{\s*(?=["'])(?=.*?["'](role|from)["']\s*:)["'](role|content|from|value)["']\s*:"""
)
_FORM = "the prompt must be text, or a list of messages that each have a role and a content"


def read_turns(value: Any) -> list[dict[str, Any]] | str:
    """Returns a list of messages, or plain text. Messages that were saved as JSON or Python text are parsed."""
    if isinstance(value, str) and _MESSAGES_AS_TEXT.match(value):
        value = unpack(Cell(value.strip()))
        value = [value] if isinstance(value, dict) else value
    elif isinstance(value, Cell):
        value = unpack(value)
    if value is None or isinstance(value, str):
        return str(value or "")
    if not isinstance(value, list) or not all(isinstance(turn, dict) for turn in value):
        raise DgpoError(_FORM)
    return value


def read_messages(value: Any) -> Messages:
    turns = read_turns(value)
    messages = (("user", turns),) if isinstance(turns, str) else tuple(map(read_message, turns))
    if not any(content.strip() for _, content in messages):
        raise DgpoError("the prompt is empty")
    if sum(len(content) for _, content in messages) > LONGEST_ROW:
        raise DgpoError(f"the prompt is past the limit of {LONGEST_ROW // 2**20} million characters")
    return messages


def read_message(turn: dict[str, Any]) -> tuple[str, str]:
    role, content = turn.get("role", turn.get("from")), turn.get("content", turn.get("value"))
    if isinstance(content, list) and all(isinstance(part, dict) for part in content):
        if others := [str(part.get("type")) for part in content if not isinstance(part.get("text"), str)]:
            raise DgpoError(f"{_FORM}; one has a part of the type {others[0]}, and the model reads only text")
        content = "".join(part["text"] for part in content)
    if content is None and turn.get("tool_calls"):
        content = ""
    if not isinstance(role, str) or not isinstance(content, str):
        raise DgpoError(_FORM)
    return _ROLES.get(role.lower(), role.lower()), str(content)


def other_fields(turns: list[dict[str, Any]] | str, padded: bool) -> tuple[str, ...]:
    """Returns each message's fields other than role and content as JSON, or () if no message has any."""
    if isinstance(turns, str) or all(len(turn) <= 2 and "tool_calls" not in turn for turn in turns):
        return ()
    fields = [
        structured({key: x for key, x in turn.items() if key not in _ROLE_AND_CONTENT and x is not None}, padded)
        for turn in turns
    ]
    return tuple(json.dumps(one, default=str) for one in fields) if any(fields) else ()


def structured(value: Any, padded: bool, key: str = "tools") -> Any:
    """Prepares a value for a chat template: parses JSON text, and drops the nulls of `padded` (Parquet) structs."""
    value = as_python(value)
    if isinstance(value, str) and key in ("tools", "tool_calls", "arguments") and value.lstrip().startswith(("[", "{")):
        with suppress(ValueError, RecursionError):
            value = json.loads(value)
            padded = False
    if isinstance(value, dict):
        return {name: structured(x, padded, name) for name, x in value.items() if x is not None or not padded}
    return [structured(inner, padded, key) for inner in value] if isinstance(value, list) else value
