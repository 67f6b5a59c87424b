"""Tokenizes problems into prompts, and decodes responses."""

import copy
import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from megatron_dgpo.config.data import DataConfig
from megatron_dgpo.data.chat_template import read_chat_template, unknown_tokens
from megatron_dgpo.data.row_parser import Problem
from megatron_dgpo.environments.tool_calls import CLOSE, OPEN
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.jsonl import read_json
from megatron_dgpo.samples import Mask, Sample, Score, TokenIds

_BATCH = 1024
_TAGS = ("<think>", "</think>", "<answer>", "</answer>")


@dataclass(frozen=True, eq=False)
class Prompt:
    problem: Problem
    ids: TokenIds
    thinking: bool = False
    """True if the prompt ends inside a thinking block."""
    source: str = ""
    """This names the data source that the prompt comes from, such as data.eval.aime24."""
    reply: tuple[TokenIds, Mask | None] | None = None
    """In SFT these are the ids that follow the prompt, and which of them the assistant wrote."""

    def as_sample(self) -> Sample:
        assert self.reply
        return Sample(self.ids, self.reply[0], Score(math.nan), mask=self.reply[1])


class Tokenizer:
    def __init__(self, folder: Path, settings: DataConfig | None = None) -> None:
        # Without these files transformers would quietly build an empty tokenizer.
        if not any((folder / name).exists() for name in ("tokenizer.json", "tokenizer.model", "vocab.json")):
            raise DgpoError(f"model {folder}: found no tokenizer (tokenizer.json, tokenizer.model or vocab.json)")
        from transformers import AutoTokenizer

        try:
            self.backend: Any = AutoTokenizer.from_pretrained(folder, trust_remote_code=False)
        except Exception as error:  # the tokenizers library raises plain Exception
            raise DgpoError(f"model {folder}: cannot load the tokenizer: {error}") from None
        self.folder, self.size, self.settings = folder, len(self.backend), settings or DataConfig()
        self.template_name, self.own_template = f"the chat template of {folder}", read_chat_template(self.settings)
        if self.own_template is not None:
            self._replace_template(self.own_template)
        template, start = str(self.backend.chat_template or ""), self.backend.bos_token
        marks = [token for token in self.backend.get_added_vocab() if len(token) > 3 and token in template]
        self.opening_marks = (*marks, *filter(None, [start]))
        self.special = {n: str(token) for n, token in self.backend.added_tokens_decoder.items() if token.special}
        hidden = [n for n, token in self.special.items() if token not in (*_TAGS, OPEN, CLOSE)]
        self.special_but_tags = hidden if len(hidden) < len(self.special) else None
        self.special_but_stops: list[int] | None = None

    def with_settings(self, settings: DataConfig) -> "Tokenizer":
        """Returns the tokenizer for a data source. It is loaded again only if that has its own chat template."""
        if settings.chat_template_path != self.settings.chat_template_path:
            return Tokenizer(self.folder, settings)
        same = copy.copy(self)
        same.settings = settings
        return same

    def _replace_template(self, template: str) -> None:
        self.backend.chat_template = template
        self.template_name = f"the chat template in {self.settings.chat_template_path}"
        try:
            text = self.apply([{"role": "user", "content": "THE-QUESTION"}], {}, add_generation_prompt=True)
        except Exception as error:  # a template may raise anything
            line = f", line {error.lineno}" if hasattr(error, "lineno") else ""
            raise DgpoError(f"{self.template_name} fails{line}: {error}; correct data.chat_template_path") from None
        if "THE-QUESTION" not in text:
            raise DgpoError(f"{self.template_name} leaves out the user's message; correct data.chat_template_path")

    def keep_in_responses(self, stop_texts: Sequence[str], end_ids: Sequence[int]) -> None:
        """Makes decoding keep the special tokens of the stop texts, except for those that end every response."""
        kept = {n for n, token in self.special.items() if any(token in text for text in stop_texts)}
        if kept := kept - set(end_ids):
            self.special_but_stops = [n for n in self.special if n not in kept]
            if self.special_but_tags is not None:
                self.special_but_tags = [n for n in self.special_but_tags if n not in kept]

    def end_ids(self) -> list[int]:
        """Returns every EOS token that the checkpoint names. Qwen's instruct models have two."""
        files = (self.folder / name for name in ("config.json", "generation_config.json"))
        named = [self.backend.eos_token_id, *(read_json(file).get("eos_token_id") for file in files if file.exists())]
        return sorted({n for ids in named if ids is not None for n in (ids if isinstance(ids, list) else [ids])})

    def end_of_turn(self) -> list[int]:
        """Returns the token with which the chat template ends a reply. A base model's files name only its EOS."""
        if not (self.settings.chat_template and self.backend.chat_template):
            return []
        turns = [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": "THE-REPLY"}]
        try:
            _, reply, after = self.apply(turns, {}, add_generation_prompt=False).rpartition("THE-REPLY")
        except Exception:  # a template may raise anything; if it does for the real prompts, that is reported
            return []
        ids = self.backend(after.strip(), add_special_tokens=False)["input_ids"][:1] if reply else []
        return [n for n in ids if n in self.backend.added_tokens_decoder]

    def encode(self, problems: Sequence[Problem], chat_template: bool, source: str = "") -> list[Prompt]:
        prompts = []
        for first in range(0, len(problems), _BATCH):  # the tokenizer keeps much more than the ids of a batch
            batch = problems[first : first + _BATCH]
            rendered, ids = [self.render(problem, chat_template) for problem in batch], {}
            for templated in {flag for _, flag in rendered}:  # a template writes its own start token
                texts = [text for text, flag in rendered if flag == templated]
                ids[templated] = iter(self.backend(texts, add_special_tokens=not templated, verbose=False)["input_ids"])
            prompts += [
                Prompt(one, np.array(next(ids[flag]), np.int32), self._is_thinking(one, text), source)
                for one, (text, flag) in zip(batch, rendered, strict=True)
            ]
        return prompts

    def render(self, problem: Problem, chat_template: bool) -> tuple[str, bool]:
        """Returns the prompt's text, and whether a chat template was applied, either here or already in the file."""
        joined = "\n\n".join(content for _, content in problem.messages)
        applied = len(problem.messages) == 1 and joined.startswith(self.opening_marks)
        if applied or not (chat_template and self.backend.chat_template):
            return joined, applied
        turns = problem.turns
        prefix = turns.pop()["content"] if turns[-1]["role"] == "assistant" and self.settings.continue_assistant else ""
        try:
            text = self.apply(turns, json.loads(problem.template_options or "{}"), add_generation_prompt=True)
        except Exception as error:  # a template may raise anything
            raise DgpoError(f"the chat template refuses the prompt {problem.question[:60]!r}: {error}") from None
        # The prefix is appended because templates rewrite a finished reply. Qwen3's rewrites its thinking block.
        if prefix.lstrip().startswith("<think>"):
            text = re.sub(r"<think>\s*$", "", text)
        return text + prefix, True

    def apply(self, turns: list[dict[str, Any]], own: dict[str, Any], add_generation_prompt: bool) -> str:
        options = self.settings.chat_template_options | own
        template = self.backend.get_chat_template(tools=options.get("tools"))
        if "strftime_now" in template:
            template = _fixed_clock(self.settings.chat_template_date) + template
        fixed = {"add_generation_prompt": add_generation_prompt, "tokenize": False, "chat_template": template}
        return self.backend.apply_chat_template(turns, **options | fixed)

    def _is_thinking(self, problem: Problem, text: str) -> bool:
        """Returns whether the prompt ends in a thinking block. A user's own tag counts only at the very end."""
        if "<think>" not in text.rpartition("</think>")[2]:
            return False
        role, last = problem.messages[-1]
        starts = [
            text.rfind(mark) for mark in self.opening_marks if mark not in _TAGS and mark != self.backend.bos_token
        ]
        reply = last if role == "assistant" else text[max(starts) :] if max(starts, default=-1) >= 0 else ""
        return "<think>" in reply.rpartition("</think>")[2] or text.rstrip().endswith("<think>")

    def ignored(self, problems: Sequence[Problem]) -> list[str]:
        """Returns warnings about fields in the rows or the settings that the chat template will not use."""
        template = str(self.backend.chat_template or "") if self.settings.chat_template else ""
        names = dict.fromkeys(self.settings.chat_template_options)
        for text in {text for one in problems for text in (one.template_options, *one.fields) if text}:
            names |= dict.fromkeys(json.loads(text))
        wanted = set(names) - {"name", "tool_call_id"}  # many templates have no use for these two
        absent = sorted(name for name in wanted if not re.search(rf"\b{re.escape(name)}\b", template))
        why = "the model's chat template does not use" if template else "no chat template is applied, so nothing uses"
        found = [f"{why} {', '.join(absent)}"] if absent else []
        examples = {
            role: (one, text) for one in problems for role, text in one.messages if role != "user" and text.strip()
        }
        for role, (one, text) in examples.items():
            if template and role != "assistant" and text.strip() not in self.render(one, True)[0]:
                found.append(f"the model's chat template leaves out messages with the role {role}")
        if tokens := self.own_template and unknown_tokens(self.own_template, self.backend):
            found.append(f"{self.template_name} writes {', '.join(tokens)}, which this tokenizer reads as plain text")
        if "strftime_now" in template and "chat_template_date" not in self.settings.model_fields_set:
            day = self.settings.chat_template_date
            found.append(f"the chat template prints today's date; it gets data.chat_template_date ({day}) instead")
        return found

    def decode_with_tags(self, ids: TokenIds) -> str:
        """Decodes the ids, and keeps the thinking, answer and tool-call tags even if they are special tokens."""
        if self.special_but_tags is None:
            return self.decode(ids)
        return self.decode(ids[~np.isin(ids, self.special_but_tags)], special=True)

    def decode(self, ids: TokenIds, special: bool = False) -> str:
        """Decodes the ids. It skips those beyond the tokenizer's vocabulary, which a padded model may sample."""
        if not special and self.special_but_stops is not None:
            ids, special = ids[~np.isin(ids, self.special_but_stops)], True
        known, fast = ids[ids < self.size].tolist(), self.backend.is_fast
        if fast and not self.backend.clean_up_tokenization_spaces:  # this gives the same text, but releases the GIL
            return self.backend.backend_tokenizer.decode_batch([known], skip_special_tokens=not special)[0]
        return self.backend.decode(known, skip_special_tokens=not special)


@cache
def _fixed_clock(day: date) -> str:
    """Returns Jinja that fixes the template's date. Otherwise prompts would change overnight, even between ranks."""
    codes = [f"%{flag}{letter}" for letter in "aAbBdDeFHIjmMpSTyYzZ" for flag in ("", "-")]
    filled = "".join(f"|replace('{code}', '{day.strftime(code)}')" for code in codes)
    return "{% macro strftime_now(format) %}{{ format" + filled + " }}{% endmacro %}{{ '' }}"
