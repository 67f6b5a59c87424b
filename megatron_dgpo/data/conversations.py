"""Tokenizes SFT's conversations into the ids that generation would see.

The prompt, each reply and the messages between two replies are tokenized apart, as they are in a multi-turn rollout.
So a chat template cannot rewrite an earlier reply, as Qwen3's does when it drops old thinking.
"""

import json
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from megatron_dgpo.data.chat import Chat
from megatron_dgpo.data.prompts import Prompt, Tokenizer
from megatron_dgpo.data.row_parser import Problem
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.samples import Mask, Message, TokenIds

_QUESTION, _PLACEHOLDER = {"role": "user", "content": "Hi"}, "THE-REPLY"


class Conversations:
    def __init__(self, tokenizer: Tokenizer, stop_ids: Sequence[int]) -> None:
        self.tokenizer, self.stop_ids, self.frames = tokenizer, stop_ids, dict[str, tuple[str, str]]()
        self.templated = tokenizer.settings.chat_template and bool(tokenizer.backend.chat_template)
        candidates = *tokenizer.end_of_turn(), tokenizer.backend.eos_token_id, *stop_ids
        self.end = next((token for token in candidates if token in stop_ids), None)

    def encode(self, problems: Sequence[Problem], source: str) -> list[Prompt]:
        firsts = [next(n for n, (role, _) in enumerate(one.messages) if role == "assistant" and n) for one in problems]
        heads = [
            replace(one, messages=one.messages[:n], fields=one.fields[: n - len(one.messages)])
            for one, n in zip(problems, firsts, strict=True)
        ]
        prompts = self.tokenizer.encode(heads, self.templated, source)
        return [
            replace(prompt, reply=self._after(one, n)) for prompt, one, n in zip(prompts, problems, firsts, strict=True)
        ]

    @cached_property
    def chat(self) -> Chat:
        if not self.templated:
            raise DgpoError("a conversation with several replies needs a chat template; set data.chat_template_path")
        return Chat(self.tokenizer)

    def _after(self, problem: Problem, first: int) -> tuple[TokenIds, Mask | None]:
        ids, mask, between = list[int](), list[bool](), list[Message]()
        for message in problem.turns[first:]:
            if message["role"] != "assistant":
                between.append(message)
                continue
            read = self.chat.ids(between, problem, ids[-1]).tolist() if ids else []
            written, between = self._reply(message, problem), []
            ids, mask = ids + read + written, mask + [False] * len(read) + [True] * len(written)
        return np.array(ids, np.int32), None if all(mask) else np.array(mask)

    def _reply(self, message: Message, problem: Problem) -> list[int]:
        """Returns what the model would have to sample for this message, with its end token."""
        text = self._text(message, problem) if self.templated else message["content"]
        if message.get("tool_calls") and text.strip() == message["content"].strip():
            raise DgpoError(
                f"the conversation {problem.question[:60]!r} has tool calls, and no chat template writes them; "
                "set data.chat_template_path to one that does"
            )
        ids = self.tokenizer.backend(text, add_special_tokens=False, verbose=False)["input_ids"]
        return ids if self.end is None or (ids and ids[-1] in self.stop_ids) else [*ids, self.end]

    def _text(self, message: Message, problem: Problem) -> str:
        options = problem.template_options
        if options not in self.frames:
            example = self._render([_QUESTION, {"role": "assistant", "content": _PLACEHOLDER}], options, False)
            self.frames[options] = self._render([_QUESTION], options, True), example.rpartition(_PLACEHOLDER)[2]
        (before, after), content = self.frames[options], message["content"]
        whole = self._render([_QUESTION, message], options, False).removesuffix(after)
        opens_thinking = before.rstrip().endswith("<think>")
        if whole.startswith(before) and "".join(content.split()) in "".join(whole.split()):
            return whole.removeprefix(before)
        if message.keys() - {"role", "content", "name"}:
            raise DgpoError(
                f"{self.tokenizer.template_name} cannot write a reply to {problem.question[:60]!r} with both its text "
                "and its other fields, such as tool calls; keep one of the two, or set data.chat_template_path"
            )
        return re.sub(r"^\s*<think>\n?", "", content) if opens_thinking else content

    def _render(self, turns: list[Message], options: str, add_generation_prompt: bool) -> str:
        try:
            return self.tokenizer.apply(turns, json.loads(options or "{}"), add_generation_prompt)
        except Exception as error:  # a template may raise anything
            raise DgpoError(f"the chat template refuses the reply {turns[-1]['content'][:60]!r}: {error}") from None
