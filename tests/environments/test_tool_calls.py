import pytest
from environments.chatting import call
from hypothesis import given
from hypothesis import strategies as st

from megatron_dgpo.environments.tool_calls import ToolCall, read_calls

ADD = call("add", a=1)


@pytest.mark.parametrize(
    ("text", "thinking", "said", "names"),
    [
        ("No call.\n", False, "No call.\n", []),
        (f"Let me see.\n{ADD}\n{call('sub')}", False, "Let me see.", ["add", "sub"]),
        (f"<think>{ADD}</think>{call('sub')}", False, f"<think>{ADD}</think>", ["sub"]),
        (f"{ADD}</think>Done", True, f"{ADD}</think>Done", []),
        (f"<think>{ADD}", False, f"<think>{ADD}", []),
        ('<tool_call>{"name": "now"}</tool_call>', False, "", ["now"]),
        (f"<tool_call>{{'name'}}</tool_call>{ADD}", False, "<tool_call>{'name'}</tool_call>", ["", "add"]),
    ],
)
def test_calls_are_found_outside_thinking(text, thinking, said, names):
    content, calls = read_calls(text, thinking)
    assert (content, [one.name for one in calls]) == (said, names)


@pytest.mark.parametrize(
    "inner",
    [
        "",
        "add(1)",
        '{"name": "add"} and',
        '["add"]',
        '{"name": 1}',
        '{"name": "a", "arguments": [1]}',
        "[" * 10**5,
        "9" * 5000,
        *(f'{{"name": "a", "arguments": {{"x": {x}}}}}' for x in ("NaN", "1e999", "[" * 600 + "]" * 600)),
    ],
    ids=range(11),
)
def test_a_malformed_call_says_why(inner):
    text = f"<tool_call>{inner}</tool_call>"
    content, (found,) = read_calls(text)
    assert content == text and found.fault and not found.name


@given(st.lists(st.sampled_from(["<tool_call>", "</tool_call>", "<think>", "</think>", '"', "}", "\\", "é\n"])))
def test_any_text_is_an_argument(parts):
    text = "".join(parts)
    assert read_calls(call("run", code=text) + ADD)[1] == [ToolCall("run", {"code": text}), ToolCall("add", {"a": 1})]
