"""From problems to token ids and back."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from megatron_dgpo.data.problems import Problem
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.jsonl import read_json
from megatron_dgpo.samples import TokenIds

_BATCH = 1024


@dataclass(frozen=True, eq=False)
class Prompt:
    problem: Problem
    ids: TokenIds


class Tokenizer:
    def __init__(self, folder: Path) -> None:
        # Without these files transformers would quietly build an empty tokenizer.
        if not any((folder / name).exists() for name in ("tokenizer.json", "tokenizer.model", "vocab.json")):
            raise DgpoError(f"model {folder}: found no tokenizer (tokenizer.json, tokenizer.model or vocab.json)")
        from transformers import AutoTokenizer

        try:
            self.backend: Any = AutoTokenizer.from_pretrained(folder, trust_remote_code=False)
        except Exception as error:  # the tokenizers library raises plain Exception
            raise DgpoError(f"model {folder}: cannot load the tokenizer: {error}") from None
        self.folder, self.size = folder, len(self.backend)
        template, start = str(self.backend.chat_template or ""), self.backend.bos_token
        marks = [token for token in self.backend.get_added_vocab() if len(token) > 3 and token in template]
        self.opening_marks = (*marks, *filter(None, [start]))

    def end_ids(self) -> list[int]:
        """Every end token that the checkpoint names. Qwen's instruct models have two."""
        files = (self.folder / name for name in ("config.json", "generation_config.json"))
        named = [self.backend.eos_token_id, *(read_json(file).get("eos_token_id") for file in files if file.exists())]
        return sorted({n for ids in named if ids is not None for n in (ids if isinstance(ids, list) else [ids])})

    def encode(self, problems: Sequence[Problem], chat_template: bool) -> list[Prompt]:
        prompts = []
        for first in range(0, len(problems), _BATCH):  # the tokenizer keeps much more than the ids of a batch
            batch = problems[first : first + _BATCH]
            rendered, ids = [self.render(problem, chat_template) for problem in batch], {}
            for templated in {flag for _, flag in rendered}:  # a template writes its own start token
                texts = [text for text, flag in rendered if flag == templated]
                ids[templated] = iter(self.backend(texts, add_special_tokens=not templated, verbose=False)["input_ids"])
            prompts += [
                Prompt(one, np.array(next(ids[flag]), np.int32)) for one, (_, flag) in zip(batch, rendered, strict=True)
            ]
        return prompts

    def render(self, problem: Problem, chat_template: bool) -> tuple[str, bool]:
        """The text, and whether it has a chat template: this tokenizer's, or one that the file already applied."""
        joined = "\n\n".join(content for _, content in problem.messages)
        applied = len(problem.messages) == 1 and joined.startswith(self.opening_marks)
        if applied or not (chat_template and self.backend.chat_template):
            return joined, applied
        turns = [{"role": role, "content": content} for role, content in problem.messages]
        try:
            return self.backend.apply_chat_template(turns, add_generation_prompt=True, tokenize=False), True
        except Exception as error:  # a template may raise anything
            raise DgpoError(f"the chat template refuses the prompt {problem.question[:60]!r}: {error}") from None

    def decode(self, ids: TokenIds, special: bool = False) -> str:
        """A model has more rows than its tokenizer has tokens, and may sample them. They have no text."""
        known, fast = ids[ids < self.size].tolist(), self.backend.is_fast
        if fast and not self.backend.clean_up_tokenization_spaces:  # the same text, but this frees the interpreter lock
            return self.backend.backend_tokenizer.decode_batch([known], skip_special_tokens=not special)[0]
        return self.backend.decode(known, skip_special_tokens=not special)
