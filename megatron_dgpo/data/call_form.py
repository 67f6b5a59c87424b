"""Finds the form of a chat template's tool calls, by having it write a call and parsing that back."""

import json
import re
from collections.abc import Callable
from typing import Any, get_args

import numpy as np

from megatron_dgpo.data.prompts import Tokenizer
from megatron_dgpo.environments.tool_calls import CLOSE, OPEN, CallForm, ToolCall, read_calls
from megatron_dgpo.errors import DgpoError

REMEDY = (
    "set data.chat_template_path to a template that writes tool calls as Qwen's, Qwen3-Coder's or Llama 3's does, or "
    "use rollout.environment, which can read any form"
)
_CALL = ToolCall("look_up", {"text": 'a "b"\n  é', "digits": "007", "count": 3, "exact": True, "tags": ["x", "y"]})
_TYPES = {str: "string", int: "integer", bool: "boolean", list: "array"}
_PROPERTIES = {key: {"type": _TYPES[type(value)], "description": "A value."} for key, value in _CALL.arguments.items()}
_PARAMETERS = {"type": "object", "properties": _PROPERTIES, "required": list(_PROPERTIES)}
_SCHEMAS = [{"type": "function", "function": {"name": _CALL.name, "description": "A tool.", "parameters": _PARAMETERS}}]
_QUESTION = {"role": "user", "content": "THE-QUESTION"}
_THINKING = r"<think>\s*(</think>\s*)?"


def find_call_form(tokenizer: Tokenizer, warn: Callable[[str], None]) -> CallForm:
    """Refuses a template whose calls cannot be parsed, since every call of its model would fail."""
    try:
        prompt = tokenizer.apply([_QUESTION], {"tools": _SCHEMAS}, add_generation_prompt=True)
        turn = _written_call(tokenizer, prompt)
    except Exception as error:  # a template may raise anything
        raise DgpoError(f"{tokenizer.template_name} cannot write a tool call ({error}); {REMEDY}") from None
    for form in get_args(CallForm):
        rest, calls = read_calls(turn, False, form, _SCHEMAS)
        # Bare JSON is found inside any wrapping, but an unknown wrapping is another form.
        if calls == [_CALL] and (form != "bare" or not re.sub(_THINKING, "", rest).strip()):
            return form
    if _CALL.name in turn:
        raise DgpoError(
            f"{tokenizer.template_name} writes a tool call that cannot be parsed back, {turn[:300]!r}; {REMEDY}"
        )
    if not _asks_for_json(prompt):
        raise DgpoError(f"{tokenizer.template_name} leaves out a message's tool_calls; {REMEDY}")
    warn(
        f"{tokenizer.template_name} leaves out a message's tool_calls, so their form cannot be checked; it names "
        f'{OPEN}, so calls are read as {OPEN}{{"name": ..., "arguments": {{...}}}}{CLOSE}'
    )
    return "json"


def _written_call(tokenizer: Tokenizer, prompt: str) -> str:
    """Returns the turn as the parser would get it if the model sampled the template's own tokens."""

    def render(arguments: Any) -> str:
        call = {"id": "call00001", "type": "function", "function": {"name": _CALL.name, "arguments": arguments}}
        turns: list[dict[str, Any]] = [_QUESTION, {"role": "assistant", "content": "", "tool_calls": [call]}]
        return tokenizer.apply(turns, {"tools": _SCHEMAS}, add_generation_prompt=False)

    try:
        whole = render(_CALL.arguments)
    except TypeError:  # Some templates expect the arguments as JSON text, as OpenAI's API has them.
        whole = render(json.dumps(_CALL.arguments))
    header, after = (text.rpartition(_QUESTION["content"])[2] for text in (prompt, whole))
    turn = after.removeprefix(re.sub(f"{_THINKING}$", "", header).rstrip())
    ids, ends = tokenizer.backend(turn, add_special_tokens=False)["input_ids"], tokenizer.end_of_turn()
    length = next((n for n, token in enumerate(ids) if n and token in ends), len(ids))
    return tokenizer.decode_with_tags(np.array(ids[:length], np.int32))


def _asks_for_json(prompt: str) -> bool:
    """Returns whether a prompt names the call tag and shows no form but JSON, as some stored runs' templates do."""
    examples = [text for text in re.findall(f"(?s){OPEN}(.*?){CLOSE}", prompt) if text.strip()]
    shows_no_other = not examples or any("arguments" in text and "{" in text for text in examples)
    return OPEN in prompt and "<function=" not in prompt and shows_no_other
