"""Applies prompt templates, which tell the model how to format its answer."""

import re
from collections.abc import Mapping

from megatron_dgpo.data.messages import Messages

TEMPLATES = {
    # These are the exact prompts of DAPO-Math-17k and Qwen2.5-Math's evaluation, so that results are comparable.
    "dapo": "Solve the following math problem step by step. The last line of your response should be of the form "
    "Answer: $Answer (without quotes) where $Answer is the answer to the problem.\n\n{question}\n\n"
    'Remember to put your answer on its own line after "Answer:".',
    "boxed": "{question}\nPlease reason step by step, and put your final answer within \\boxed{}.",
}
_ASKS = re.compile(
    r"""["'`\u201c]Answer:|Answer: ?[$<\[]|\\boxed ?\{\s*(?:\.\.\.|answer)?\s*\}|(?:in|within|using) \$?\\boxed\b"""
)
_ASKS_OTHERWISE = re.compile(r"""<answer>|(?:after|with) ["'`]?####""")


def asks_for_a_form(messages: Messages) -> bool:
    return any(_ASKS.search(content) for _, content in messages)


def asks_for_any_form(messages: Messages) -> bool:
    """Returns whether the prompt asks for any of the answer formats that the built-in reward can read."""
    return asks_for_a_form(messages) or any(_ASKS_OTHERWISE.search(content) for _, content in messages)


def fill(template: str, values: Mapping[str, str]) -> str:
    """Fills the placeholders in one pass, so that braces inside a value stay as they are."""
    return re.sub(r"\{([^{}]*)\}", lambda found: values.get(found[1], found[0]), template)


def last_question(messages: Messages) -> int:
    return max((n for n, (role, _) in enumerate(messages) if role == "user"), default=len(messages) - 1)


def is_chat_formatted(text: str) -> bool:
    return bool(re.match(r"<\|\w+\|>|<s>|\[INST\]", text))


def apply_template(messages: Messages, template: str, columns: Mapping[str, str]) -> tuple[Messages, str | None]:
    """Applies the template to the last user message unless it has it. Also returns any other reason to skip it."""
    template, last = TEMPLATES.get(template, template), last_question(messages)
    before, mark, after = (fill(part, columns) for part in template.partition("{question}"))
    role, text = messages[last]
    uses_columns = any(f"{{{name}}}" in template for name in columns)
    if not uses_columns and text.strip().startswith(before.strip()) and text.strip().endswith(after.strip()):
        return messages, None
    if is_chat_formatted(text):
        return messages, "are in a chat format already"
    if asks_for_any_form((("", template),)) and not uses_columns and asks_for_a_form(messages):
        return messages, "ask for a form of answer in their own words"
    question = text if mark else ""
    return (*messages[:last], (role, before + question + after), *messages[last + 1 :]), None


def bare_question(text: str, template: str | None) -> str:
    """Strips known templates, spacing, punctuation and case, so that one problem from two files compares equal."""
    for one in (*TEMPLATES.values(), template or ""):
        for part in one.split("{question}"):
            text = text.replace(part.strip(), "")
    return re.sub(r"[\s${}.,:;?]|\\[()\[\]]", "", text).casefold()
