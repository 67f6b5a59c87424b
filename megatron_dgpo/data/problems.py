"""A data set: its distinct problems in file order, and an account of every row that is not one of them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from megatron_dgpo.config.schema import DataConfig
from megatron_dgpo.data.columns import choose, left_out, look_up, missing_column
from megatron_dgpo.data.formats import read_rows
from megatron_dgpo.data.sources import find_files
from megatron_dgpo.data.templates import apply_template, asks_for_a_form
from megatron_dgpo.data.values import Messages, raw_answer, read_answer, read_messages, unpack
from megatron_dgpo.errors import DgpoError


@dataclass(frozen=True)
class Problem:
    messages: Messages
    answer: str

    @property
    def question(self) -> str:
        """The last thing that the user said."""
        return next((content for role, content in reversed(self.messages) if role == "user"), self.messages[-1][1])


@dataclass
class DataSet:
    problems: list[Problem] = field(default_factory=list)
    rows: int = 0
    invalid: int = 0
    """Rows that data.skip_invalid left out."""
    conflicts: int = 0
    """Prompts that come with different answers."""
    columns: dict[str, tuple[str, str | None]] = field(default_factory=dict)
    """For each file, the columns of its prompts and answers."""
    warnings: list[str] = field(default_factory=list)


def read_problems(
    sources: Sequence[Path], settings: DataConfig, graded: bool = True, held_out: bool = False
) -> DataSet:
    """`graded` is for the built-in reward, which needs one final answer. The user's reward gets what the file has."""
    found = DataSet()
    places: dict[Problem, str] = {}
    counts: Counter[tuple[Messages, str]] = Counter()
    for source in sources:
        for path in find_files(source, held_out, found.warnings.append):
            for place, messages, answer in _read_file(path, settings, graded, found):
                counts[messages, answer] += 1
                if counts[messages, answer] == 1:
                    _check_text(f"{path}, {place}", *(content for _, content in messages), answer)
                    places[Problem(messages, answer)] = f"{path}, {place}"

    by_prompt: dict[Messages, Counter[str]] = {}
    seen_at: dict[Problem, str] = {}
    for raw, place in places.items():  # the template comes before merging: a file may have it and another not
        messages = apply_template(raw.messages, settings.prompt_template) if settings.prompt_template else raw.messages
        by_prompt.setdefault(messages, Counter())[raw.answer] += counts[raw.messages, raw.answer]
        seen_at.setdefault(Problem(messages, raw.answer), place)
    conflicts = {messages: answers for messages, answers in by_prompt.items() if graded and len(answers) > 1}
    for messages, answers in by_prompt.items():
        found.problems += [Problem(messages, one) for one in ([answers.most_common(1)[0][0]] if graded else answers)]
    found.rows, found.conflicts = counts.total() + found.invalid, len(conflicts)
    if conflicts:
        shown = [
            " against ".join(f"{answer!r} ({seen_at[Problem(messages, answer)]})" for answer in list(answers)[:3])
            for messages, answers in list(conflicts.items())[:10]
        ]
        found.warnings.append(
            f"{len(conflicts)} prompt(s) have conflicting answers; each keeps its commonest, or else its first:\n  "
            + "\n  ".join(shown + ["..."] * (len(conflicts) > 10))
        )
    return found


def unasked(problems: Sequence[Problem], settings: DataConfig) -> str | None:
    count = 0 if settings.prompt_template else sum(not asks_for_a_form(problem.messages) for problem in problems)
    if not count:
        return None
    return (
        f"{count} prompt(s) do not ask for an Answer: line or \\boxed{{}}, which the built-in reward needs; "
        "data.prompt_template=dapo adds that"
    )


def _read_file(path: Path, settings: DataConfig, graded: bool, found: DataSet) -> Iterator[tuple[str, Messages, str]]:
    columns, replies, invalid = None, 0, []
    messages: Messages = ()
    for place, row in read_rows(path, settings, found.warnings.append):
        try:
            if columns is None:
                columns = found.columns[str(path)] = _columns(row, settings, graded)
                if others := left_out(row, columns[0]):
                    found.warnings.append(
                        f"{path}: the prompts are the column {columns[0]} alone, without {', '.join(others)}"
                    )
            messages, answer, replied = _read_row(row, *columns, graded)
        except DgpoError as error:
            if columns is None or not settings.skip_invalid:
                raise DgpoError(f"{path}, {place}: {error}") from None
            invalid.append(f"{place}: {error}")
            continue
        replies += replied
        yield place, messages, answer
    if not messages:
        raise DgpoError(f"{path}, {invalid[0]}" if invalid else f"{path} has no rows")
    found.invalid += len(invalid)
    if invalid:
        found.warnings.append(f"{path}: {len(invalid)} invalid row(s) are left out, the first at {invalid[0]}")
    if replies:
        found.warnings.append(
            f"{path}: {replies} row(s) end with the assistant's reply, which is left out of the prompt"
        )
    if messages[-1][1].casefold().strip(": ") in ("total", "sum", "grand total"):
        found.warnings.append(f"{path}: the last row looks like a spreadsheet's total, but is read as a problem")


def _read_row(row: dict[str, Any], prompt: str, column: str | None, graded: bool) -> tuple[Messages, str, bool]:
    """Also whether the prompt ended with the assistant's reply."""
    messages, answer = read_messages(look_up(row, prompt, unpack)), look_up(row, column, unpack) if column else None
    if replied := messages[-1][0] == "assistant":
        answer, messages = answer if column else messages[-1][1], messages[:-1]
        if not messages:
            raise DgpoError("the prompt has nothing but the assistant's reply")
    elif graded and not column:
        raise missing_column(row, "answer", "found no answer")
    if not graded:
        return messages, raw_answer(answer), replied
    read = _text_answer if type(answer) is str and len(answer) < 100 else read_answer
    return messages, read(answer, column is None or column.lower() == "solution"), replied


_text_answer = lru_cache(maxsize=2**16)(read_answer)


def _columns(row: dict[str, Any], settings: DataConfig, graded: bool) -> tuple[str, str | None]:
    def same_prompt(first: Any, other: Any) -> bool:
        return read_messages(other)[-1][1].strip() in "".join(content for _, content in read_messages(first))

    def same_answer(first: Any, other: Any) -> bool:
        try:
            return first == other or (graded and read_answer(first) == read_answer(other))
        except DgpoError:
            return False

    prompt = choose(row, "prompt", settings.prompt_column, unpack, same_prompt)
    if prompt is None:
        raise missing_column(row, "prompt", "found no prompt")
    return prompt, choose(row, "answer", settings.answer_column, unpack, same_answer)


def _check_text(place: str, *texts: str) -> None:
    try:
        "".join(texts).encode()
    except UnicodeEncodeError:
        raise DgpoError(f"{place}: the row holds half of a surrogate pair, which is not text") from None
