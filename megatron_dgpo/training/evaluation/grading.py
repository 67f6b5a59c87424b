"""Scores saved generations. This needs no model."""

import itertools
import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from operator import itemgetter
from statistics import fmean

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards.inputs import Needs, RewardInput
from megatron_dgpo.rewards.scoring import Scorer
from megatron_dgpo.runtime.heartbeat import HEARTBEAT
from megatron_dgpo.runtime.stopping import STOP, Stopped
from megatron_dgpo.samples import Episode, Failure, Score, well_formed_share
from megatron_dgpo.training.evaluation.generations import Row, response_key
from megatron_dgpo.training.evaluation.scores import Vote, benchmark_scores

_PROBLEM_FIELDS = {"accepted": "accepted", "choices": "choices", "thinking": "thinking", "source": "data_source"}
_ON_DEMAND = ("row", "ground_truth", "messages", "response_ids", "raw_response")
_OPTIONAL = (*_PROBLEM_FIELDS.values(), *_ON_DEMAND, "columns_read")
RESPONSE_FIELDS = frozenset({"response_ids", "raw_response"})


def problem_fields(case: RewardInput, needs: Needs) -> Row:
    """Returns the fields that a saved generation keeps of its problem, so that it can be graded with no data."""
    saved: Row = {"prompt": case.prompt, "answer": case.answer}
    saved |= {key: value for name, key in _PROBLEM_FIELDS.items() if (value := getattr(case, name))}
    saved |= {name: getattr(case, name) for name in needs.fields - RESPONSE_FIELDS if name in _ON_DEMAND}
    if "row" in saved:
        saved["columns_read"] = _columns(needs)
    return json.loads(json.dumps(saved, default=str))


def _columns(needs: Needs) -> list[str]:
    return ["*"] if needs.every_column else sorted(needs.columns)


def without_problem_fields(row: Row) -> Row:
    return {key: value for key, value in row.items() if key in RESPONSE_FIELDS or key not in _OPTIONAL}


def _case(row: Row, needs: Needs, progress: tuple[int, int]) -> RewardInput:
    lacking = [name for name in (*_ON_DEMAND, "episode") if name in needs.fields and name not in row]
    if "*" not in row.get("columns_read", "*"):
        lacking += [
            "the whole row" if name == "*" else name for name in _columns(needs) if name not in row["columns_read"]
        ]
    lacking = lacking or sorted(needs.required - row.get("row", {}).keys())
    if lacking:
        raise DgpoError(
            f"reward.function needs {lacking[0]}, which these generations were saved without; "
            "run dgpo eval on them without --rescore"
        )
    known = {name: row[key] for name, key in _PROBLEM_FIELDS.items() if key in row}
    known |= {name: row[name] for name in (*_ON_DEMAND, "truncated", "tagged_response") if name in row}
    if episode := row.get("episode"):
        known["episode"] = Episode(**episode | {"failure": episode["failure"] and Failure(*episode["failure"])})
    return RewardInput(row["prompt"], row["response"], row["answer"], progress=progress, **known)


def grade(
    rows: Iterable[Row], scorer_of: Callable[[str], Scorer], progress: tuple[int, int] = (0, 0)
) -> dict[str, dict[str, float]]:
    """Grades the rows and returns each benchmark's scores. Each row gains its reward and its answer for Cons@k."""
    benchmarks = itertools.groupby(sorted(rows, key=response_key), itemgetter("benchmark"))
    return {name: _summary(_graded(list(own), scorer_of(name), progress)) for name, own in benchmarks}


def _graded(rows: list[Row], scorer: Scorer, progress: tuple[int, int]) -> list[Row]:
    needs = scorer.reward.needs
    # A reward that takes a group gets all of a problem's responses in one call.
    batches = itertools.groupby(rows, itemgetter("problem") if needs.groups else response_key)
    pending = [scorer.submit(*(_case(row, needs, progress) for row in batch)) for _, batch in batches]
    for row, score in zip(rows, _scores(pending), strict=True):
        if score.declined:
            score = score._replace(reward=0.0, failure=Failure(False, "reward.function gave it no score"))
        vote = scorer.vote(row.get("tagged_response") or row["response"], score.is_correct, row.get("thinking", False))
        row |= {"reward": score.reward, "vote": vote, "failure": score.failure and score.failure.message}
        row |= {"correct": score.is_correct, "parts": score.parts or {}}
    return rows


def _scores(pending: list[Future[list[Score]]]) -> Iterator[Score]:
    """Yields the scores in order. After a stop signal it raises `Stopped`, since later scores may be wrong."""
    for future in pending:
        done = False
        while not done:
            HEARTBEAT.beat()
            done = bool(wait([future], timeout=0.2).done)
            if reason := STOP.reason:
                for unwanted in pending:
                    unwanted.cancel()
                raise Stopped(reason)
        yield from future.result()


def _summary(rows: list[Row]) -> dict[str, float]:
    problems: dict[int, list[Vote]] = defaultdict(list)
    sources: dict[str, list[float]] = defaultdict(list)
    parts: dict[str, list[float]] = defaultdict(list)
    for row in rows:
        problems[row["problem"]].append(Vote(row["correct"], row["vote"]))
        sources[f"accuracy/{row.get('data_source', '')}"].append(row["correct"])
        for name, value in row["parts"].items():
            parts[f"reward/{name}"].append(value)
        if "episode" in row:
            for name in ("turns", "calls", "failed_calls"):
                parts[name].append(row["episode"][name])
    if (share := well_formed_share([Episode(**row["episode"]) for row in rows if "episode" in row])) is not None:
        parts["well_formed_calls"].append(share)
    if len(sources) > 1:
        parts |= sources
    return benchmark_scores(list(problems.values())) | {
        "problems": len(problems),
        "samples": len(rows) // len(problems),
        "reward": fmean(row["reward"] for row in rows),
        "length_mean": fmean(row.get("tokens", 0) for row in rows),
        "truncated": fmean(row.get("truncated", False) for row in rows),
        "failures": sum(bool(row["failure"]) for row in rows),
        **{key: fmean(values) for key, values in parts.items()},
    }
