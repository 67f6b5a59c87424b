"""Tokenizes the messages that come between the model's turns in a multi-turn response.

Only the new messages are tokenized. The chat template sees a placeholder instead of the conversation so far, so it
cannot rewrite what the model has sampled.
"""

import json
import re
import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from megatron_dgpo.data.call_form import REMEDY, find_call_form
from megatron_dgpo.data.prompts import Tokenizer
from megatron_dgpo.data.row_parser import Problem
from megatron_dgpo.environments.tool_calls import CallForm
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.samples import Message, TokenIds


class Chat:
    def __init__(self, tokenizer: Tokenizer) -> None:
        self.tokenizer, self.backend, self.mark = tokenizer, tokenizer.backend, secrets.token_hex(16)
        if not (tokenizer.settings.chat_template and self.backend.chat_template):
            lack = (
                f"{tokenizer.folder} has none; give one in data.chat_template_path"
                if tokenizer.settings.chat_template
                else "data.chat_template is false"
            )
            raise DgpoError(f"rollout.tools and rollout.environment need a chat template, and {lack}")
        self.call_form: CallForm = "json"
        added = (text.strip() for text in self.backend.get_added_vocab())
        words = [re.escape(text) for text in added if len(text) > 1]
        self.word_start = re.compile(f"(?={'|'.join(words) or '(?!)'}).")

    def check(self, tool_names: Sequence[str], warn: Callable[[str], None]) -> None:
        """Checks that the chat template shows the model its tools and the replies, and finds the form of its calls."""
        name, role = self.tokenizer.template_name, "tool" if tool_names else "user"
        if tool_names:
            prompt = self.tokenizer.render(Problem((("user", "Hi"),), ""), chat_template=True)[0]
            if not all(tool in prompt for tool in tool_names):
                raise DgpoError(
                    f"rollout.tools needs a chat template that lists the tools, and {name} does not; {REMEDY}"
                )
            self.call_form = find_call_form(self.tokenizer, warn)
        if "THE-RESULT" not in self._render_reply([{"role": role, "name": "tool", "content": "THE-RESULT"}], ""):
            raise DgpoError(f"{name} leaves out messages with the role {role}; set data.chat_template_path to another")

    def opened(self, problem: Problem, first: str | Sequence[Message]) -> tuple[list[Message], TokenIds]:
        """Returns the messages and the ids of the prompt, with an environment's first message in it."""
        escaped = self._split_added_tokens(first) if isinstance(first, str) else self._escaped(first)
        turns = _with_first_message(problem.turns, escaped)
        messages = tuple((one.pop("role"), one.pop("content")) for one in turns)
        text = self.tokenizer.render(replace(problem, messages=messages, fields=tuple(map(json.dumps, turns))), True)[0]
        return _with_first_message(problem.turns, first), self._encode(text)

    def ids(self, messages: Sequence[Message], problem: Problem, last_id: int) -> TokenIds:
        """Returns the token ids that come between one turn's last token and the next turn's first.

        Text that spells an added token, such as <|im_start|>, is encoded in two parts, and so stays text.
        """
        after = self._render_reply(self._escaped(messages), problem.template_options)
        end = self.tokenizer.decode(np.array([last_id]), special=True)
        end = "<|eot_id|>" if end == "<|eom_id|>" else end  # Llama 3 may end a call with this instead
        ended = last_id in self.backend.added_tokens_decoder and after.lstrip().startswith(end)
        return self._encode(after.lstrip() if ended else after)[ended:]

    def _encode(self, text: str) -> TokenIds:
        encoded = self.backend(text.split(self.mark), add_special_tokens=False, verbose=False)["input_ids"]
        return np.array([n for part in encoded for n in part], np.int32)

    def _escaped(self, messages: Sequence[Message]) -> list[Message]:
        return [{key: self._split_added_tokens(value) for key, value in message.items()} for message in messages]

    def _split_added_tokens(self, text: str) -> str:
        if not isinstance(text, str):  # a row's message may have any fields
            return text
        whole = text.encode(errors="replace").decode()  # half of a surrogate pair is not text
        return self.word_start.sub(lambda first: first[0] + self.mark, whole)

    def _render_reply(self, messages: Sequence[Message], options: str) -> str:
        turns = [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": self.mark}, *messages]
        try:
            text = self.tokenizer.apply(turns, json.loads(options or "{}"), add_generation_prompt=True)
        except Exception as error:  # a template may raise anything
            roles = ", ".join(message["role"] for message in messages)
            raise DgpoError(f"the chat template refuses a reply followed by messages from {roles}: {error}") from None
        return text.partition(self.mark)[2]


def _with_first_message(turns: list[Message], first: str | Sequence[Message]) -> list[Message]:
    """Adds an environment's first message to the prompt, before any reply that the prompt has begun.

    Plain text is appended to the user's last message, since many templates refuse two user messages in a row.
    """
    begun = [turns.pop()] if turns[-1]["role"] == "assistant" else []
    turns = [one for one in turns if one["content"] or one["role"] != "user"]  # a row need not have a prompt
    if not isinstance(first, str):
        return [*turns, *first, *begun]
    if turns and turns[-1]["role"] == "user":
        return [*turns[:-1], turns[-1] | {"content": f"{turns[-1]['content']}\n\n{first}"}, *begun]
    return [*turns, {"role": "user", "content": first}, *begun]
