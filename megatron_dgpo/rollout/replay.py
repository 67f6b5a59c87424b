"""Records rollouts, and replays them for training with no engine, data set or tokenizer."""

import base64
import json
import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from megatron_dgpo.config.schema import Config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.shape import ModelShape
from megatron_dgpo.rewards.results import plain_verdict
from megatron_dgpo.rollout.draws import Position
from megatron_dgpo.rollout.interface import Collected
from megatron_dgpo.rollout.selection import Selection
from megatron_dgpo.runtime.jsonl import read_jsonl
from megatron_dgpo.runtime.writing import writing
from megatron_dgpo.samples import Failure, Group, Mask, Routes, Sample, Score


def record(path: Path, step: int, groups: Sequence[Group]) -> None:
    def row(number: int, sample: Sample) -> dict[str, Any]:
        usable = sample.logprobs is not None and np.isfinite(sample.logprobs).all()
        fields: dict[str, Any] = {
            "step": step,
            "group": number,
            "prompt_ids": sample.prompt_ids.tolist(),
            "response_ids": sample.response_ids.tolist(),
            "reward": None if sample.score.declined else sample.reward,
            "logprobs": np.asarray(sample.logprobs).tolist() if usable else None,
            "truncated": sample.truncated,
            "correct": sample.score.correct,
        }
        optional = {
            "response_mask": None if sample.mask is None else sample.mask.astype(int).tolist(),
            "versions": sample.versions or None,
            "routes": None if sample.routes is None else sample.routes.tobytes(),  # in base64
            "parts": sample.score.parts or None,
            "data_source": sample.score.source or None,
            "graded": sample.score.graded or None,
            "failure": sample.score.failure and sample.score.failure._asdict(),
        }
        return fields | {key: value for key, value in optional.items() if value is not None}

    with writing(path), path.open("ab") as file:  # ten times as fast as `json`, on a step's 10^8 tokens
        file.writelines(
            msgspec.json.encode(row(n, sample)) + b"\n" for n, group in enumerate(groups) for sample in group
        )


class Replay:
    """Reads recorded rollouts step by step. It first checks the whole file, and keeps only each row's offset."""

    def __init__(self, path: Path, shape: ModelShape, config: Config) -> None:
        self.path, self.shape, self.vocab_size, self.config = path, shape, shape.vocab_size, config
        self.offsets: dict[int, dict[int, list[int]]] = {}
        self.selection = Selection(config)
        self.longest = 0
        """Counts the tokens of the longest prompt together with its response."""
        prompts: dict[tuple[int, int], int] = {}
        for line in read_jsonl(path):
            row = line.row()
            try:
                step, group = _integer(row, "step", 1), _integer(row, "group", 0)
                sample = self._sample(row)
                self.longest = max(self.longest, sample.input_length + 1)
                prompt = hash(sample.prompt_ids.tobytes())  # An environment may give each episode a prompt of its own.
                if prompts.setdefault((step, group), prompt) != prompt and sample.mask is None:
                    raise DgpoError(f"prompt_ids differ from those of an earlier row of step {step}, group {group}")
            except DgpoError as error:
                raise DgpoError(f"{line.place}: {error}") from None
            self.offsets.setdefault(step, {}).setdefault(group, []).append(line.offset)

    def collect(self, step: int) -> Collected:
        with self.path.open("rb") as file:

            def read(offset: int) -> Sample:
                file.seek(offset)
                return self._sample(json.loads(file.readline()))

            recorded = [[read(offset) for offset in offsets] for _, offsets in sorted(self.offsets[step].items())]
        selection = self.selection = self.selection.for_next_step()
        groups = [group for group in recorded if selection.keeps(group)]
        if not groups:
            raise DgpoError(f"dynamic sampling leaves nothing of step {step} in {self.path}: {selection.seen()}")
        return Collected(list(map(selection.marked, groups)), selection.metrics(), selection.warning())

    def position(self) -> Position:
        """Returns an empty position, since the step number alone finds the place in a recording."""
        return {"drawn": 0, "pending": []}

    def seek(self, position: Position) -> None:
        """Does nothing, since the step number alone finds the place."""

    def _sample(self, row: dict[str, Any]) -> Sample:
        prompt, response = self._ids(row, "prompt_ids"), self._ids(row, "response_ids")
        algorithm = self.config.algorithm
        reward = row.get("reward", "missing" if algorithm.spec.uses_reward else None)
        if reward is not None and not _finite(reward):
            raise DgpoError(f"reward must be a finite number, or null for a declined response, but is {reward!r}")
        if self.config.reward.overlong_buffer and len(response) > self.config.rollout.max_response_tokens:
            raise DgpoError("the response is longer than rollout.max_response_tokens, where the overlong penalty ends")
        logprobs = row.get("logprobs")
        if logprobs is None and algorithm.uses_engine_logprobs and algorithm.spec.uses_reward:
            raise DgpoError("algorithm.importance_cap and algorithm.old_logprobs: engine need the field logprobs")
        if logprobs is not None:
            if not isinstance(logprobs, list) or len(logprobs) != len(response) or not all(map(_finite, logprobs)):
                raise DgpoError("logprobs must hold one finite number for each response token")
            logprobs = np.array(logprobs, np.float32)
        routes = self._routes(row.get("routes"), len(prompt) + len(response) - 1)
        mask = _mask(row.get("response_mask"), len(response))
        return Sample(prompt, response, _score(row), logprobs, bool(row.get("truncated")), routes=routes, mask=mask)

    def _routes(self, value: object, tokens: int) -> Routes | None:
        if value is None and self.config.rollout.routes:
            raise DgpoError("rollout.routes needs the field routes")
        if value is None or not (experts := self.shape.experts):
            return None
        size = tokens, self.shape.layers, experts.active
        with suppress(ValueError, TypeError):
            if isinstance(value, str):
                routes = np.frombuffer(base64.b64decode(value, validate=True), np.uint8).reshape(size)
            else:
                routes = np.array(value)
            fits = routes.shape == size and routes.dtype.kind in "iu" and routes.min() >= 0
            if fits and routes.max() < min(256, experts.count) and np.diff(np.sort(routes)).all():
                return routes.astype(np.uint8).ravel()
        raise DgpoError(
            f"routes must name {experts.active} different experts of {experts.count} for each of {tokens} input tokens "
            f"in each of {self.shape.layers} layers, as nested lists or as bytes in base64"
        )

    def _ids(self, row: dict[str, Any], key: str) -> np.ndarray:
        ids = row.get(key)
        if not isinstance(ids, list) or set(map(type, ids)) != {int}:
            raise DgpoError(f"{key} must be a list of at least one token id")
        if min(ids) < 0 or max(ids) >= self.vocab_size:
            raise DgpoError(f"{key} holds an id outside the model's vocabulary of {self.vocab_size}")
        return np.array(ids, np.int32)


def _mask(value: object, tokens: int) -> Mask | None:
    if value is None:
        return None
    if not isinstance(value, list) or not len(value) == value.count(0) + value.count(1) == tokens:
        raise DgpoError(f"response_mask must hold a 0 or a 1 for each of the {tokens} response tokens")
    if 1 not in value:
        raise DgpoError("response_mask is all 0, which leaves nothing to train on")
    return np.array(value, bool)


def _score(row: dict[str, Any]) -> Score:
    """Reads a row's score. It ignores an optional field of the wrong type, which another program may have written."""
    parts, source, failure = row.get("parts"), row.get("data_source"), None
    with suppress(KeyError, TypeError):
        failure = Failure(**row["failure"])
    if row.get("reward") is None:
        reward, correct, graded = math.nan, None, False
    else:
        reward = float(row["reward"])
        correct, graded = plain_verdict(reward)
        if "correct" in row and isinstance(row["correct"], bool | None):
            correct, graded = row["correct"], False
    return Score(
        reward,
        failure,
        correct,
        graded=graded or row.get("graded") is True,
        parts=parts if isinstance(parts, dict) and all(map(_finite, parts.values())) else None,
        source=source if isinstance(source, str) else "",
    )


def _finite(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def _integer(row: dict[str, Any], key: str, least: int) -> int:
    if type(row.get(key)) is not int or row[key] < least:
        raise DgpoError(f"{key} must be an integer from {least}, not {row.get(key)!r}")
    return row[key]
