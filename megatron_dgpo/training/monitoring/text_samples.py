"""Turns a few of each step's responses into rows of text, for `dgpo samples`, the report and Weights & Biases."""

from collections.abc import Callable, Iterator
from typing import Any

from megatron_dgpo.data.task import Task
from megatron_dgpo.rollout.interface import Collected
from megatron_dgpo.samples import Group, TokenIds


def as_text(ids: TokenIds, decode: Callable[[TokenIds], str] | None) -> str:
    """Decodes the tokens. A replay can run without a tokenizer, and then the token ids replace the text."""
    return decode(ids) if decode else " ".join(map(str, ids))


def sample_rows(
    collected: Collected,
    task: Task | None,
    advantages: Callable[[Group], list[float]] | None,
    decode: Callable[[TokenIds], str] | None,
) -> Iterator[dict[str, Any]]:
    """Yields the best and the worst response of each group in turn."""
    for number, group in enumerate(collected.groups):
        rewarded = [sample for sample in group if not sample.score.declined]
        advantage = dict(zip(rewarded, advantages(rewarded), strict=True)) if advantages and rewarded else {}
        ranked = sorted(rewarded, key=lambda one: -one.reward) or group
        for sample in dict.fromkeys([ranked[0], ranked[-1]]):
            score = sample.score
            yield {
                "group": number,
                "data_source": score.source,
                "prompt": as_text(sample.prompt_ids, decode),
                "response": as_text(sample.response_ids, decode),
                "answer": task.drawn(collected.draws[number]).problem.answer if task else "",
                "reward": None if score.declined else score.reward,
                "parts": score.parts or {},
                "advantage": advantage.get(sample),
                "correct": score.is_correct,
                "tokens": len(sample.response_ids),
                "truncated": sample.truncated,
                "failure": score.failure.message if score.failure else None,
            }
