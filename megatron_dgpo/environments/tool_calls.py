"""Parses the tool calls in a turn. The chat template decides which of these forms they have:

    json    <tool_call>{"name": ..., "arguments": {...}}</tool_call>                            Qwen2.5, Qwen3, Hermes
    xml     <tool_call><function=NAME><parameter=KEY>VALUE</parameter></function></tool_call>   Qwen3-Coder
    bare    {"name": ..., "parameters": {...}}                                                  Llama 3

transformers' `parse_response` reads an XML call's parameters, and gives arguments the types of the tool's schema. It
does not find the calls, because it accepts one that is left open, ends one at a tag inside a string, and gives up the
whole turn at the first that is malformed.
"""

import ast
import json
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal, NamedTuple

CallForm = Literal["json", "xml", "bare"]
Schemas = Sequence[dict[str, Any]]
OPEN, CLOSE = "<tool_call>", "</tool_call>"
_MAX_DEPTH = 32
_SPACE = re.compile(r"\s*")
# One line break on each side of a value belongs to the tags. Other white space may be a program's indentation.
_PARAMETER = r"<parameter=(?P<key>[^<>\n]+)>\n?(?P<value>(?:(?!<parameter=).)*?)\n?</parameter>"
_XML_CALL = re.compile(rf"\s*<function=([^<>\n]+)>((?>\s*{_PARAMETER})*+)\s*</function>\s*{CLOSE}", re.DOTALL)


class ToolCall(NamedTuple):
    name: str = ""
    arguments: Mapping[str, Any] = {}
    fault: str = ""
    """Explains why the call cannot be parsed. It is empty for a well-formed call."""


def read_calls(
    text: str, thinking: bool = False, form: CallForm = "json", schemas: Schemas = ()
) -> tuple[str, list[ToolCall]]:
    """Returns the text without its well-formed calls, and all the calls. Calls inside `<think>` are ignored."""
    content, calls, done = "", [], 0
    at = _skip_thinking(text, 0) if thinking else 0
    opening = re.compile(f"<think>|{_bare_opening(schemas) if form == 'bare' else OPEN}")
    while tag := opening.search(text, at):
        if tag[0] == "<think>":
            at = _skip_thinking(text, tag.end())
            continue
        call, at = _READERS[form](text, tag, schemas)
        calls.append(call)
        if not call.fault:
            content, done = content + text[done : tag.start()], at
    return (content + text[done:]).rstrip() if done else text, calls


def _skip_thinking(text: str, at: int) -> int:
    end = text.find("</think>", at)
    return end if end >= 0 else len(text)


def _read_json(text: str, tag: re.Match[str], schemas: Schemas) -> tuple[ToolCall, int]:
    call, end = _json_call(text, tag.end(), ("arguments",))
    if end > tag.end():
        end = _skip_space(text, end)
        if not text.startswith(CLOSE, end):
            return ToolCall(fault=f"the call's JSON must be followed by {CLOSE}"), end
    return call, end if call.fault else end + len(CLOSE)


def _read_xml(text: str, tag: re.Match[str], schemas: Schemas) -> tuple[ToolCall, int]:
    if not (found := _XML_CALL.match(text, tag.end())):
        form = f"{OPEN}<function=NAME><parameter=KEY>VALUE</parameter></function>{CLOSE}"
        return ToolCall(fault=f"a call must be {form}, with every tag closed"), tag.end()
    field = {"content": "xml-inline", "content_args": {"tag_pattern": _PARAMETER}}
    return _typed_call(found[1].strip(), found[2], field, schemas), found.end()


def _bare_opening(schemas: Schemas) -> str:
    """Returns a pattern for the start of an untagged call: JSON that names a tool, or has a name and parameters."""
    names = "|".join(re.escape(one["function"]["name"]) for one in schemas) or "(?!)"
    named = rf'"name"\s*:\s*"(?:(?:{names})"|[^"]*"\s*,\s*"(?:parameters|arguments)")'
    name_last = rf'"parameters"\s*:(?=[\s\S]*?"name"\s*:\s*"(?:{names})")'
    return rf'(?:<\|python_tag\|>\s*)?\{{(?=\s*(?:"type"\s*:\s*"function"\s*,\s*)?(?:{named}|{name_last}))'


def _read_bare(text: str, tag: re.Match[str], schemas: Schemas) -> tuple[ToolCall, int]:
    call, end = _json_call(text, tag.end() - 1, ("parameters", "arguments"))
    if call.fault:
        return call, max(end, tag.end())
    return _typed_call(call.name, json.dumps(call.arguments), {"content": "json"}, schemas), end


_READERS = {"json": _read_json, "xml": _read_xml, "bare": _read_bare}


def _json_call(text: str, at: int, keys: Sequence[str]) -> tuple[ToolCall, int]:
    """Returns the call at `at` and its end. The JSON parser finds that end, because strings may contain the tags."""
    try:
        value, end = json.JSONDecoder().raw_decode(text, _skip_space(text, at))
        _check(value, _MAX_DEPTH)
    except (ValueError, RecursionError) as error:
        why = getattr(error, "msg", "a number is too large, or it is nested too deeply")
        return ToolCall(fault=f"the call is not valid JSON ({why})"), at
    fields = value if isinstance(value, dict) else {}
    name = fields.get("name")
    arguments: object = next((fields[key] for key in keys if key in fields), {})
    if not isinstance(name, str) or not isinstance(arguments, dict):
        return ToolCall(fault=f'a call must be {{"name": a string, "{keys[0]}": an object}}'), end
    return ToolCall(name, arguments), end


def _typed_call(name: str, body: str, field: dict[str, Any], schemas: Schemas) -> ToolCall:
    """Parses a call's arguments from `body` and converts them to the types in the tool's schema, such as "4" to 4."""
    from transformers.utils.chat_parsing import parse_response

    known = [one for one in schemas if one["function"]["name"] == name]
    # The parser would take a name in braces for a placeholder, so it is given only the names of real tools.
    transform = {"function": {"name": name if known else "", "arguments": "{content}"}}
    template = {"start_anchor": OPEN, "fields": {"call": field | {"transform": transform}}}
    try:
        arguments = parse_response(body or " ", template, prefix="", tools=known)["call"]["function"]["arguments"]
        properties = known[0]["function"]["parameters"]["properties"] if known else {}
        for key, schema in properties.items():
            if schema.get("type") in ("array", "object") and isinstance(arguments.get(key), str):
                arguments[key] = _python_literal(arguments[key])
        _check(arguments, _MAX_DEPTH)
    except (ValueError, RecursionError, OverflowError):
        return ToolCall(fault="the call has a number that is too large, or it is nested too deeply")
    return ToolCall(name, arguments)


def _python_literal(text: str) -> Any:
    """Parses a Python literal such as ['a'], which some models write for JSON. Returns the text if that fails."""
    with suppress(ValueError, TypeError, SyntaxError, MemoryError), warnings.catch_warnings(action="ignore"):
        return json.loads(json.dumps(ast.literal_eval(text.strip())))
    return text


def _check(value: Any, depth: int) -> None:
    """Raises ValueError for NaN, infinity or nesting beyond `depth`, which would break JSON or pickling later."""
    if depth < 0 or (isinstance(value, float) and not math.isfinite(value)):
        raise ValueError
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            _check(inner, depth - 1)


def _skip_space(text: str, at: int) -> int:
    space = _SPACE.match(text, at)
    return space.end() if space else at
