"""Turns the rows of credit_sums.jsonl into the report's tables of credit by position, by token and by sign."""

from collections.abc import Sequence
from typing import NamedTuple

from megatron_dgpo.commands.report.heat_map import visible
from megatron_dgpo.commands.report.runs import Row

_SIGNS = ("positive", "negative")


class Share(NamedTuple):
    label: str
    signs: list[float]
    """These are its shares of all credit, in responses with positive and with negative advantage."""
    weight: float | None
    """This is its credit divided by the credit that equal weights would have given it."""


class CreditTables(NamedTuple):
    steps: list[int]
    positions: list[Share]
    """These cover all the recorded steps, and the last entry is their total."""
    tokens: list[Share]
    """These cover the last recorded step, because each step keeps only its own leading tokens."""


def credit_tables(rows: Sequence[Row]) -> CreditTables | None:
    if not rows:
        return None
    parts = list(zip(*(row["positions"] for row in rows), strict=True))
    every = [cell for part in parts for cell in part]
    labels = (f"{n / len(parts):.0%} to {(n + 1) / len(parts):.0%}" for n in range(len(parts)))
    positions = [_share(label, part, every) for label, part in zip(labels, parts, strict=True)]
    tokens = [_share(visible(one["text"]), [one], rows[-1]["positions"]) for one in rows[-1]["tokens"]]
    tokens.sort(key=lambda share: -sum(share.signs))
    return CreditTables([row["step"] for row in rows], [*positions, _share("All", every, every)], tokens)


def _share(label: str, cells: Sequence[Row], whole: Sequence[Row]) -> Share:
    def total(name: str, among: Sequence[Row], signs: Sequence[str] = _SIGNS) -> float:
        return sum(cell[sign][name] for cell in among for sign in signs)

    shares = [total("credit", cells, [sign]) / (total("credit", whole) or 1) for sign in _SIGNS]
    uniform = total("uniform", cells)
    return Share(label, shares, total("credit", cells) / uniform if uniform else None)
