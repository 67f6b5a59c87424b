"""Tokenizes the messages that come between the model's turns in a multi-turn response.

Only the new messages are tokenized. The chat template sees a placeholder instead of the conversation so far, so it
cannot rewrite what the model has sampled.
"""

import json
import re
import secrets
from collections.abc import Sequence

import numpy as np

from megatron_dgpo.data.prompts import Tokenizer
from megatron_dgpo.data.row_parser import Problem
from megatron_dgpo.environments.tool_calls import OPEN
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.samples import Message, TokenIds


class Chat:
    def __init__(self, tokenizer: Tokenizer) -> None:
        self.tokenizer, self.backend, self.mark = tokenizer, tokenizer.backend, secrets.token_hex(16)
        if not (tokenizer.settings.chat_template and self.backend.chat_template):
            lack = f"{tokenizer.folder} has none" if tokenizer.settings.chat_template else "data.chat_template is false"
            raise DgpoError(f"rollout.tools and rollout.environment need a chat template, and {lack}")
        added = (text.strip() for text in self.backend.get_added_vocab())
        words = [re.escape(text) for text in added if len(text) > 1]
        self.word_start = re.compile(f"(?={'|'.join(words) or '(?!)'}).")

    def check(self, tool_names: Sequence[str]) -> None:
        """Checks that the chat template shows the model its tools, and the replies of tools or of an environment."""
        role = "tool" if tool_names else "user"
        before, after = self._render_around_reply([{"role": role, "content": "THE-RESULT"}], "")
        if "THE-RESULT" not in after:
            raise DgpoError(f"the chat template of {self.tokenizer.folder} leaves out messages with the role {role}")
        if not all(name in before for name in tool_names) or (tool_names and OPEN not in before):
            raise DgpoError(
                f"rollout.tools needs a chat template that lists the tools and asks for calls in {OPEN} tags, as "
                f"Qwen's does, and that of {self.tokenizer.folder} does not; rollout.environment can read any form"
            )

    def ids(self, messages: Sequence[Message], problem: Problem, last_id: int) -> TokenIds:
        """Returns the token ids that come between one turn's last token and the next turn's first.

        Text that spells an added token, such as <|im_start|>, is encoded in two parts, and so stays text.
        """
        escaped = [{key: self._split_added_tokens(value) for key, value in message.items()} for message in messages]
        after = self._render_around_reply(escaped, problem.template_options)[1]
        end = self.tokenizer.decode(np.array([last_id]), special=True)
        ended = last_id in self.backend.added_tokens_decoder and after.lstrip().startswith(end)
        parts = (after.lstrip() if ended else after).split(self.mark)
        encoded = self.backend(parts, add_special_tokens=False, verbose=False)["input_ids"]
        return np.array([n for part in encoded for n in part][ended:], np.int32)

    def _split_added_tokens(self, text: str) -> str:
        whole = text.encode(errors="replace").decode()  # half of a surrogate pair is not text
        return self.word_start.sub(lambda first: first[0] + self.mark, whole)

    def _render_around_reply(self, messages: Sequence[Message], options: str) -> tuple[str, str]:
        turns = [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": self.mark}, *messages]
        try:
            text = self.tokenizer.apply(turns, json.loads(options or "{}"), add_generation_prompt=True)
        except Exception as error:  # a template may raise anything
            roles = ", ".join(message["role"] for message in messages)
            raise DgpoError(f"the chat template refuses a reply followed by messages from {roles}: {error}") from None
        before, _, after = text.partition(self.mark)
        return before, after
