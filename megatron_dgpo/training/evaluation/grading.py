"""Scores saved generations. This needs no model."""

import itertools
import json
from collections import defaultdict
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from operator import itemgetter
from statistics import fmean

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards.inputs import Needs, RewardInput
from megatron_dgpo.rewards.scoring import Scorer
from megatron_dgpo.runtime.heartbeat import HEARTBEAT
from megatron_dgpo.runtime.stopping import STOP, Stopped
from megatron_dgpo.samples import Episode, Failure, Score, describe_failures, well_formed_share
from megatron_dgpo.training.evaluation.generations import Row, response_key
from megatron_dgpo.training.evaluation.scores import Vote, benchmark_scores, reward_scores

_PROBLEM_FIELDS = {"accepted": "accepted", "choices": "choices", "thinking": "thinking", "source": "data_source"}
_ON_DEMAND = ("row", "ground_truth", "messages", "response_ids", "raw_response")
_OPTIONAL = (*_PROBLEM_FIELDS.values(), *_ON_DEMAND, "columns_read")
RESPONSE_FIELDS = frozenset({"response_ids", "raw_response"})


class ScoringFailed(DgpoError):
    """Too few of an evaluation's responses could be scored for its scores to mean anything."""


def problem_fields(case: RewardInput, needs: Needs) -> Row:
    """Returns the fields that a saved generation keeps of its problem, so that it can be graded with no data."""
    saved: Row = {"prompt": case.prompt, "answer": case.answer, "stop": case.stop}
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
    known |= {name: row[name] for name in (*_ON_DEMAND, "truncated", "tagged_response", "stop") if name in row}
    if episode := row.get("episode"):
        known["episode"] = Episode(**episode | {"failure": episode["failure"] and Failure(*episode["failure"])})
    return RewardInput(row["prompt"], row["response"], row["answer"], progress=progress, **known)


def grade(
    rows: Iterable[Row], scorer_of: Callable[[str], Scorer], progress: tuple[int, int] = (0, 0)
) -> dict[str, dict[str, float]]:
    """Grades the rows and returns each benchmark's scores. Each row gains its reward and its answer for Cons@k.

    If it raises, no row has changed.
    """
    scored = {}
    for name, some in itertools.groupby(sorted(rows, key=response_key), itemgetter("benchmark")):
        own, scorer = list(some), scorer_of(name)
        cases = [_case(row, scorer.reward.needs, progress) for row in own]
        scores = _scores(name, own, cases, scorer)
        scorer.graded.update(score.source for score in scores if score.graded)
        scored[name] = own, cases, scores
    return {name: _summary(*found, scorer_of(name)) for name, found in scored.items()}


def _scores(name: str, rows: list[Row], cases: list[RewardInput], scorer: Scorer) -> list[Score]:
    """Returns the score of each row. It gives up as soon as too many have failed, or a stop is requested."""
    # A reward that takes a group gets all of a problem's responses in one call. Otherwise the problems take turns,
    # so that one problem that breaks the reward does not look like a reward that always fails.
    batches: dict[tuple[int, int], list[int]] = defaultdict(list)
    for place, row in enumerate(rows):
        batches[0 if scorer.reward.needs.groups else row["sample"], row["problem"]].append(place)
    pending = [(places, scorer.submit(*(cases[n] for n in places))) for _, places in sorted(batches.items())]
    scores: dict[int, Score] = {}
    failures: list[Failure] = []
    try:
        for places, future in pending:
            some = _result(future)
            scores.update(zip(places, some, strict=True))
            failures += [score.failure for score in some if score.failure and score.failed]
            if len(failures) > scorer.settings.max_failure_rate * len(rows):
                raise ScoringFailed(
                    f"the evaluation of {name} is past reward.max_failure_rate: "
                    f"at least {describe_failures(failures, len(rows))}"
                )
    finally:
        for _, future in pending:
            future.cancel()
    if all(score.failed or score.declined for score in scores.values()):
        cause = describe_failures(failures, len(rows)) or "reward.function returned None or NaN for every response"
        raise ScoringFailed(f"the evaluation of {name} has no scores: {cause}")
    return [scores[place] for place in range(len(rows))]


def _result(future: Future[list[Score]]) -> list[Score]:
    done = False
    while not done:
        HEARTBEAT.beat()
        done = bool(wait([future], timeout=0.2).done)
        if reason := STOP.reason:
            raise Stopped(reason)
    try:
        return future.result()
    except DgpoError as error:
        raise ScoringFailed(str(error)) from None


def _summary(rows: list[Row], cases: list[RewardInput], scores: list[Score], scorer: Scorer) -> dict[str, float]:
    """Writes each score into its row, and returns the benchmark's scores over the responses that count."""
    has_accuracy = scorer.graded.isdisjoint(score.source for score in scores)
    has_accuracy &= any(score.is_correct is not None for score in scores)
    problems: dict[int, list[Row]] = defaultdict(list)
    means: dict[str, list[float]] = defaultdict(list)
    for row, case, score in zip(rows, cases, scores, strict=True):
        correct = None if score.source in scorer.graded else score.is_correct
        row |= {"reward": None, "vote": None, "failure": score.failure and score.failure.message}
        row |= {"correct": correct, "parts": score.parts or {}}
        if score.failed or score.declined or (has_accuracy and correct is None):
            row["failure"] = row["failure"] or "reward.function abstained"
            continue
        row["reward"] = score.reward
        problems[row["problem"]].append(row)
        for name, value in row["parts"].items():
            means[f"reward/{name}"].append(value)
        if correct is not None:
            row["vote"] = scorer.vote(case, correct)
            means[f"accuracy/{score.source}"].append(correct)
    if len({score.source for score in scores}) == 1:
        means.pop(f"accuracy/{scores[0].source}", None)

    episodes = [case.episode for case in cases if case.episode]
    for episode in episodes:
        for name in ("turns", "calls", "failed_calls"):
            means[name].append(getattr(episode, name))
    if (share := well_formed_share(episodes)) is not None:
        means["well_formed_calls"].append(share)
    summary = {}
    if has_accuracy:
        summary = benchmark_scores([[Vote(row["correct"], row["vote"]) for row in own] for own in problems.values()])
    count = len({row["problem"] for row in rows})
    return summary | {
        "problems": count,
        "samples": len(rows) // count,
        **reward_scores([[row["reward"] for row in own] for own in problems.values()]),
        "length_mean": fmean(row.get("tokens", 0) for row in rows),
        "truncated": fmean(row.get("truncated", False) for row in rows),
        "failures": sum(row["reward"] is None for row in rows),
        **{key: fmean(values) for key, values in means.items()},
    }
