"""Score saved generations. Needs no model."""

from collections import defaultdict
from collections.abc import Iterable
from statistics import fmean

from megatron_dgpo.evaluation.generations import Row, place
from megatron_dgpo.evaluation.scores import Vote, benchmark_scores
from megatron_dgpo.grading.scoring import Scorer
from megatron_dgpo.launch.pulse import PULSE


def grade(rows: Iterable[Row], scorer: Scorer) -> dict[str, dict[str, float]]:
    """Each benchmark's scores. Every row gets its reward, and the answer that it voted for."""
    benchmarks: dict[str, list[Row]] = defaultdict(list)
    ordered = sorted(rows, key=place)
    pending = [scorer.submit(row["prompt"], row["response"], row["answer"]) for row in ordered]
    for row, future in zip(ordered, pending, strict=True):
        reward, failure = PULSE.result(future)
        vote = scorer.vote(row["response"], correct=reward > 0)
        row |= {"reward": reward, "vote": vote, "failure": failure and failure.message}
        benchmarks[row["benchmark"]].append(row)
    return {name: _summary(graded) for name, graded in benchmarks.items()}


def _summary(rows: list[Row]) -> dict[str, float]:
    problems: dict[int, list[Vote]] = defaultdict(list)
    for row in rows:
        problems[row["problem"]].append(Vote(row["reward"] > 0, row["vote"]))
    return benchmark_scores(list(problems.values())) | {
        "problems": len(problems),
        "samples": len(rows) // len(problems),
        "reward": fmean(row["reward"] for row in rows),
        "length_mean": fmean(row.get("tokens", 0) for row in rows),
        "truncated": fmean(row.get("truncated", False) for row in rows),
        "failures": sum(bool(row["failure"]) for row in rows),
    }
