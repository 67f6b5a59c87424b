"""A prompt from a cell: text, or a conversation with any tools and tool calls."""

import json
import re
from contextlib import suppress
from typing import Any

from megatron_dgpo.data.formats import parse_json
from megatron_dgpo.data.text import LONGEST_ROW
from megatron_dgpo.data.values import as_python, unpack
from megatron_dgpo.errors import DgpoError

Messages = tuple[tuple[str, str], ...]
"""(role, content) pairs."""
_ROLES = {"human": "user", "gpt": "assistant"}
_SPOKEN = ("role", "from", "content", "value")
_FORM = "the prompt must be text, or a list of messages that each have a role and a content"


def read_turns(value: Any) -> list[dict[str, Any]] | str:
    """Text that is a list of messages in JSON is that list."""
    value = unpack(value)
    if isinstance(value, str) and re.match(r'\s*\[\s*\{\s*"', value):
        with suppress(DgpoError):
            parsed = parse_json(value, "", whole_file=False)
            if all(isinstance(turn, dict) and ({"role"} <= {*turn} or {"from", "value"} <= {*turn}) for turn in parsed):
                value = parsed
    if value is None or isinstance(value, str):
        return str(value or "")
    if not isinstance(value, list) or not all(isinstance(turn, dict) for turn in value):
        raise DgpoError(_FORM)
    return value


def read_messages(value: Any) -> Messages:
    turns = read_turns(value)
    messages = (("user", turns),) if isinstance(turns, str) else tuple(map(_message, turns))
    if not any(content.strip() for _, content in messages):
        raise DgpoError("the prompt is empty")
    if sum(len(content) for _, content in messages) > LONGEST_ROW:
        raise DgpoError(f"the prompt is past the limit of {LONGEST_ROW // 2**20} million characters")
    return messages


def _message(turn: dict[str, Any]) -> tuple[str, str]:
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


def other_fields(turns: list[dict[str, Any]] | str) -> tuple[str, ...]:
    """For each message, JSON of what it has beside its role and content. Nothing, if none has any."""
    if isinstance(turns, str) or all(len(turn) <= 2 and "tool_calls" not in turn for turn in turns):
        return ()
    fields = [structured({key: value for key, value in turn.items() if key not in _SPOKEN}) for turn in turns]
    return tuple(json.dumps(one, default=str) for one in fields) if any(fields) else ()


def structured(value: Any, key: str = "tools") -> Any:
    """As a chat template expects it: JSON that was saved as text is parsed, and Parquet's absent fields are gone."""
    value = as_python(value)
    if isinstance(value, str) and key in ("tools", "tool_calls", "arguments") and value.lstrip().startswith(("[", "{")):
        with suppress(ValueError, RecursionError):
            value = json.loads(value)
            if key == "arguments":
                return value
    if isinstance(value, dict):
        return {name: structured(inner, name) for name, inner in value.items() if inner is not None}
    return [structured(inner, key) for inner in value] if isinstance(value, list) else value
