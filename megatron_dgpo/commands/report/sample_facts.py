"""Describes a row of samples.jsonl in one line."""

from collections.abc import Mapping
from typing import Any


def sample_facts(row: Mapping[str, Any]) -> str:
    facts = [f"step {row['step']}, group {row['group']}", row["data_source"]]
    if row["reward"] is not None:
        parts = ", ".join(f"{name} {value:g}" for name, value in row["parts"].items())
        reward = f"reward {row['reward']:g}"
        if row["correct"] is not None:
            facts.append("correct" if row["correct"] else "wrong")
        facts.append(f"{reward} ({parts})" if parts else reward)
    if row["advantage"] is not None:
        facts.append(f"advantage {row['advantage']:+.3f}")
    facts += [f"{row['tokens']} tokens", "truncated" if row["truncated"] else None, row["failure"]]
    return ", ".join(filter(None, facts))
