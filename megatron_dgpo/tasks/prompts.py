"""From problems to token ids and back, and the order in which training meets the prompts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.jsonl import read_json
from megatron_dgpo.models.folder import ModelFolder
from megatron_dgpo.samples import TokenIds
from megatron_dgpo.tasks.data import Problem


@dataclass(frozen=True, eq=False)
class Prompt:
    problem: Problem
    ids: TokenIds


class Tokenizer:
    def __init__(self, folder: ModelFolder) -> None:
        # Without these files transformers would quietly build an empty tokenizer.
        if not any((folder.path / name).exists() for name in ("tokenizer.json", "tokenizer.model", "vocab.json")):
            raise DgpoError(f"model {folder.path}: found no tokenizer (tokenizer.json, tokenizer.model or vocab.json)")
        from transformers import AutoTokenizer

        try:
            self.backend: Any = AutoTokenizer.from_pretrained(folder.path, trust_remote_code=False)
        except Exception as error:  # the tokenizers library raises plain Exception
            raise DgpoError(f"model {folder.path}: cannot load the tokenizer: {error}") from None
        self.folder = folder
        self.size = len(self.backend)

    def end_ids(self) -> list[int]:
        """Every end token that the checkpoint names. Qwen's instruct models have two."""
        generation = self.folder.path / "generation_config.json"
        named = [self.backend.eos_token_id, self.folder.config.get("eos_token_id")]
        if generation.exists():
            named.append(read_json(generation).get("eos_token_id"))
        return sorted({n for ids in named if ids is not None for n in (ids if isinstance(ids, list) else [ids])})

    def encode(self, problems: Sequence[Problem], chat_template: bool) -> list[Prompt]:
        """Without a chat template, the messages' contents are joined by blank lines."""
        templated = chat_template and bool(self.backend.chat_template)
        texts = [self._render(p) if templated else "\n\n".join(text for _, text in p.messages) for p in problems]
        # A template writes its own start token.
        encoded = self.backend(texts, add_special_tokens=not templated, verbose=False)["input_ids"]
        return [Prompt(problem, np.array(ids, np.int32)) for problem, ids in zip(problems, encoded, strict=True)]

    def _render(self, problem: Problem) -> str:
        turns = [{"role": role, "content": content} for role, content in problem.messages]
        try:
            return self.backend.apply_chat_template(turns, add_generation_prompt=True, tokenize=False)
        except Exception as error:  # a template may raise anything
            raise DgpoError(f"the chat template refuses the prompt {problem.question[:60]!r}: {error}") from None

    def decode(self, ids: TokenIds) -> str:
        """A model has more rows than its tokenizer has tokens, and may sample them. They have no text."""
        return self.backend.decode(ids[ids < self.size].tolist(), skip_special_tokens=True)


def draw_prompt(prompts: Sequence[Prompt], seed: int, draw: int) -> Prompt:
    """Draw number `draw` of an endless sequence of shuffled epochs. That one number is the whole data position."""
    epoch, index = divmod(draw, len(prompts))
    return prompts[_epoch_order(len(prompts), seed, epoch)[index]]


class Position(TypedDict):
    """Every seed derives from a prompt's draw number, so this is the whole state of sampling."""

    drawn: int
    pending: list[int]
    """Draws that were begun, but not yet trained on."""


class Draws:
    """Hands out draw numbers: first those that an earlier job left pending, then new ones."""

    def __init__(self) -> None:
        self.drawn = 0
        self.pending: list[int] = []

    def take(self) -> int:
        if self.pending:
            return self.pending.pop(0)
        self.drawn += 1
        return self.drawn - 1

    def position(self, in_flight: Iterable[int] = ()) -> Position:
        return {"drawn": self.drawn, "pending": [*in_flight, *self.pending]}

    def seek(self, position: Position) -> None:
        self.drawn, self.pending = position["drawn"], list(position["pending"])


@lru_cache(maxsize=2)
def _epoch_order(count: int, seed: int, epoch: int) -> NDArray[np.int64]:
    return np.random.default_rng([seed, epoch]).permutation(count)
