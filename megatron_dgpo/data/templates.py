"""The instruction that tells a model how to give its answer."""

import re

from megatron_dgpo.data.values import Messages

TEMPLATES = {
    # The wording of the prompts in DAPO-Math-17k, and of Qwen2.5-Math's evaluation. Comparable figures need them exact.
    "dapo": "Solve the following math problem step by step. The last line of your response should be of the form "
    "Answer: $Answer (without quotes) where $Answer is the answer to the problem.\n\n{question}\n\n"
    'Remember to put your answer on its own line after "Answer:".',
    "boxed": "{question}\nPlease reason step by step, and put your final answer within \\boxed{}.",
}
_ASKS = re.compile(
    r"""["'`\u201c]Answer:|Answer: ?[$<\[]|\\boxed ?\{\s*(?:\.\.\.|answer)?\s*\}|(?:in|within|using) \$?\\boxed\b"""
)


def asks_for_a_form(messages: Messages) -> bool:
    return any(_ASKS.search(content) for _, content in messages)


def apply_template(messages: Messages, template: str) -> Messages:
    """To the last user message, unless the prompt has this template already, or another that asks for a form."""
    before, _, after = TEMPLATES.get(template, template).partition("{question}")
    last = max((n for n, (role, _) in enumerate(messages) if role == "user"), default=len(messages) - 1)
    role, text = messages[last]
    chat_formatted = re.match(r"<\|\w+\|>|<s>|\[INST\]", text)
    if (
        chat_formatted
        or asks_for_a_form(messages)
        or (text.strip().startswith(before.strip()) and text.strip().endswith(after.strip()))
    ):
        return messages
    return (*messages[:last], (role, before + text + after), *messages[last + 1 :])


def bare_question(text: str, template: str | None) -> str:
    """Without known templates, spacing, punctuation or case: the same problem from two files compares equal."""
    for one in (*TEMPLATES.values(), template or ""):
        for part in one.split("{question}"):
            text = text.replace(part.strip(), "")
    return re.sub(r"[\s${}.,:;?]|\\[()\[\]]", "", text).casefold()
