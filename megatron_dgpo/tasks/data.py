"""Read problems from Parquet (DAPO's and verl's schema) and JSON Lines files."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from megatron_dgpo.config import DataConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.jsonl import read_jsonl

PROMPT_COLUMNS = ("prompt", "messages", "question", "problem")
ANSWER_COLUMNS = ("reward_model.ground_truth", "answer")


@dataclass(frozen=True)
class Problem:
    messages: tuple[tuple[str, str], ...]
    """(role, content) pairs."""
    answer: str

    @property
    def question(self) -> str:
        """The last thing that the user said."""
        return next((content for role, content in reversed(self.messages) if role == "user"), self.messages[-1][1])


def read_problems(paths: Sequence[Path], settings: DataConfig, need_answers: bool = True) -> tuple[list[Problem], int]:
    """The distinct problems in file order, and the number of rows. The published DAPO files repeat every row."""
    problems: dict[Problem, None] = {}
    rows = 0
    for path in paths:
        before = rows
        for place, row in _rows(path):
            try:
                problems[_problem(row, settings, need_answers)] = None
            except DgpoError as error:
                raise DgpoError(f"{path}, {place}: {error}") from None
            rows += 1
        if rows == before:
            raise DgpoError(f"{path} has no rows")
    return list(problems), rows


def _rows(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    if path.suffix.lower() == ".jsonl":
        yield from ((f"line {line.number}", line.row) for line in read_jsonl(path))
    elif path.suffix.lower() == ".parquet":
        import pyarrow.parquet

        try:
            batches = pyarrow.parquet.ParquetFile(path).iter_batches(batch_size=4096)
            rows = (row for batch in batches for row in batch.to_pylist())
            yield from ((f"row {number}", row) for number, row in enumerate(rows, 1))
        except (OSError, pyarrow.ArrowException) as error:
            raise DgpoError(f"cannot read {path} as Parquet: {error}") from None
    else:
        raise DgpoError(f"{path}: a data file must be .parquet or .jsonl")


def _problem(row: dict[str, Any], settings: DataConfig, need_answer: bool) -> Problem:
    prompt = _column(row, settings.prompt_column, PROMPT_COLUMNS)
    answer = _column(row, settings.answer_column, ANSWER_COLUMNS)
    if prompt is None:
        raise _no_column(row, "prompt", settings.prompt_column, PROMPT_COLUMNS)
    if answer is None and (need_answer or settings.answer_column):
        raise _no_column(row, "answer", settings.answer_column, ANSWER_COLUMNS)
    if isinstance(answer, list | dict) and need_answer:
        raise DgpoError(f"the answer must be text or a number, not {answer!r}")
    if isinstance(answer, float):
        answer = format(Decimal(repr(answer)), "f")  # 0.00001, where str gives 1e-05
    text = json.dumps(answer, default=str) if isinstance(answer, list | dict) else "" if answer is None else str(answer)
    if need_answer:
        text = text.rpartition("####")[2].strip()  # GSM8K puts a worked solution first
        if not text:
            raise DgpoError("the answer is empty")
    return Problem(_messages(prompt), text)


def _column(row: dict[str, Any], chosen: str | None, usual: Sequence[str]) -> Any:
    for name in [chosen] if chosen else usual:
        value: Any = row
        for key in [name] if name in row else name.split("."):
            value = value.get(key) if isinstance(value, dict) else None
        if value is not None:
            return value
    return None


def _no_column(row: dict[str, Any], kind: str, chosen: str | None, usual: Sequence[str]) -> DgpoError:
    return DgpoError(
        f"no {kind} in {chosen or ' or '.join(usual)}; the columns are {', '.join(row)}. "
        f"Name it with data.{kind}_column"
    )


def _messages(prompt: Any) -> tuple[tuple[str, str], ...]:
    turns = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt
    if not isinstance(turns, list) or not all(
        isinstance(turn, dict) and isinstance(turn.get("role"), str) and isinstance(turn.get("content"), str)
        for turn in turns
    ):
        raise DgpoError("the prompt must be text, or a list of messages that each have a role and a content")
    if not any(turn["content"].strip() for turn in turns):
        raise DgpoError("the prompt is empty")
    if any(re.search("[\ud800-\udfff]", turn["content"]) for turn in turns):
        raise DgpoError("the prompt holds half of a surrogate pair, which is not text")
    if turns[-1]["role"] == "assistant":
        raise DgpoError("the prompt ends with the assistant's reply, which would give the answer away")
    return tuple((turn["role"], turn["content"]) for turn in turns)
