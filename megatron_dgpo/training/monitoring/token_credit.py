"""Records each token's weight, divergence and entropy for a few responses of a step, for the report's heat maps."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

from torch import Tensor

from megatron_dgpo.algorithm.head.stats import HeadStats
from megatron_dgpo.models.batching.microbatch import MicroBatch
from megatron_dgpo.runtime.world import World
from megatron_dgpo.samples import Group, Mask, Sample, TokenIds
from megatron_dgpo.training.monitoring.credit_sums import CreditSums
from megatron_dgpo.training.monitoring.text_samples import as_text

_LONGEST_CHARACTER = 8  # in tokens; a longer run of undecodable bytes is not text


def best_and_worst(groups: Sequence[Group], rewards: Sequence[Sequence[float]], count: int) -> list[Sample]:
    """Picks up to `count` responses: the best and the worst of each group with unequal rewards, last group first.

    The last groups are trained on last, when the policy has changed most. With a critic, groups may have only one
    response. Then the step's best and worst responses are picked.
    """
    reward = dict(zip(chain(*groups), chain(*rewards), strict=True)).__getitem__
    mixed = (group for group in reversed(groups) if len(set(map(reward, group))) > 1)
    pairs = [(max(group, key=reward), min(group, key=reward)) for group in mixed]
    alone = sorted((group[0] for group in groups if len(group) == 1), key=reward)
    pairs = pairs or list(zip(reversed(alone), alone, strict=True))
    return list(dict.fromkeys(chain(*pairs)))[:count]


class TokenCredit:
    """Records the statistics of each token of the chosen responses. `sums` adds up the credit of all responses."""

    def __init__(self, samples: Sequence[Sample], vocab_size: int) -> None:
        self.samples, self.sums = samples, CreditSums(vocab_size)
        self.found: dict[int, dict[str, Tensor]] = {}

    def add(self, batch: MicroBatch, stats: HeadStats, weight: Tensor) -> None:
        self.sums.add(batch, weight)
        start = 0
        for sample, length in zip(batch.samples, batch.response_lengths, strict=True):
            if sample in self.samples:
                columns = {"weight": weight, "divergence": stats.divergence, "entropy": stats.entropy}
                part = {name: column[start : start + length] for name, column in columns.items()}
                self.found[self.samples.index(sample)] = part | {"advantage": batch.advantage[start, None]}
            start += length

    def rows(self, world: World, decode: Callable[[TokenIds], str] | None) -> list[dict[str, Any]]:
        """Returns the rows of credit.jsonl on rank 0. Every rank must call it."""
        mine = {n: {name: rounded(values) for name, values in columns.items()} for n, columns in self.found.items()}
        found = world.merge(mine)
        if world.rank:
            return []
        rows = []
        for number, columns in sorted(found.items()):
            sample = self.samples[number]
            prompt = as_text(sample.prompt_ids, decode)
            pieces = token_texts(sample.response_ids, decode) if decode else [f"{n} " for n in sample.response_ids]
            facts = {"prompt": prompt, "reward": sample.reward, "advantage": columns.pop("advantage")[0]}
            if sample.mask is not None:
                columns = {name: _spread(values, sample.mask) for name, values in columns.items()}
                facts["response_mask"] = sample.mask.astype(int).tolist()
            rows.append(facts | {"tokens": pieces} | columns)
        return rows


def _spread(values: list[float | None], mask: Mask) -> list[float | None]:
    remaining = iter(values)
    return [next(remaining) if sampled else None for sampled in mask]


def rounded(values: Tensor) -> list[float | None]:
    return [float(f"{value:.6g}") if abs(value) < float("inf") else None for value in values.tolist()]


def token_texts(ids: TokenIds, decode: Callable[[TokenIds], str]) -> list[str | None]:
    """Returns each token's text. If a character spans several tokens, the last gets the text and the others None."""
    texts: list[str | None] = []
    before = start = 0
    for end in range(1, len(ids) + 1):
        text = decode(ids[before:end])  # this includes the previous token, or SentencePiece would drop a leading space
        if text.endswith("\ufffd") and end < len(ids) and end - start < _LONGEST_CHARACTER:
            texts.append(None)
        else:
            texts.append(text[len(decode(ids[before:start])) :])
            before, start = start, end
    return texts
