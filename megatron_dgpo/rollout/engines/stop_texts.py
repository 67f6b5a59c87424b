"""Decides whether a turn's newest token completes one of the texts of `rollout.stop`. Every engine asks this class.

The texts are looked for in decoded text, because a model can spell one text with many different tokens.
"""

from collections.abc import Sequence
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np

from megatron_dgpo.data.prompts import Tokenizer
from megatron_dgpo.samples import TokenIds

_CHARACTER_BYTES = 4
_PART_OF_A_CHARACTER = "\ufffd"


class StopTexts:
    def __init__(self, folder: Path, texts: Sequence[str]) -> None:
        self.tokenizer, self.texts = Tokenizer(folder), list(texts)
        # A token has at least one byte, so this many tokens hold any of the texts and one character before it.
        self.window = max(len(text.encode()) for text in texts) + _CHARACTER_BYTES
        self.endings = {_PART_OF_A_CHARACTER, *(text[-1] for text in texts)}
        self.may_end: dict[int, bool] = {}

    def end(self, ids: Sequence[int] | TokenIds, earlier: int = 0) -> bool:
        """Returns whether the turn, `ids[earlier:]`, has reached a stop text. Call it after each new token."""
        last = int(ids[-1])
        if last not in self.may_end:  # Most tokens can end no text, and then nothing needs to be decoded.
            text = self._decode([last, last])  # A tokenizer may drop the space at the start of the first one.
            self.may_end[last] = any(ending in text for ending in self.endings)
        if not self.may_end[last]:
            return False
        backwards = (ids[n] for n in range(len(ids) - 1, earlier - 1, -1))
        tail = list(islice((token for token in backwards if token < self.tokenizer.size), self.window))[::-1]
        if not self._decode(tail[:_CHARACTER_BYTES]).startswith(_PART_OF_A_CHARACTER):
            return self.occur_in(tail)
        # The window may begin inside a character, and SentencePiece then garbles the characters after it too.
        return any(self.occur_in(tail[start:]) for start in range(_CHARACTER_BYTES))

    def occur_in(self, ids: Sequence[int] | TokenIds) -> bool:
        decoded = self._decode(ids)
        return any(text in decoded for text in self.texts)

    def _decode(self, ids: Sequence[int] | TokenIds) -> str:
        return self.tokenizer.decode(np.asarray(ids, np.int32), special=True)


@cache
def stop_texts(folder: Path, *texts: str) -> StopTexts | None:
    """Returns a checker for the stop texts, or None if there are none. `folder` holds the tokenizer."""
    return StopTexts(folder, texts) if texts else None
