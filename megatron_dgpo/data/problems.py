"""Reads a data set into distinct problems in file order, and reports every row that was merged or left out."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from megatron_dgpo.config.data import DataConfig
from megatron_dgpo.data.columns import REPLY_NAMES, tidy
from megatron_dgpo.data.formats import read_rows
from megatron_dgpo.data.row_parser import Problem, Row, RowParser
from megatron_dgpo.data.sources import find_files, format_of
from megatron_dgpo.data.templates import asks_for_any_form
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards.inputs import Needs

_BUILT_IN = Needs()


@dataclass
class DataSet:
    problems: list[Problem] = field(default_factory=list)
    rows: int = 0
    invalid: int = 0
    """The number of rows that data.skip_invalid left out."""
    conflicts: int = 0
    """The number of prompts that appear with different answers."""
    columns: dict[str, tuple[str | None, str | None]] = field(default_factory=dict)
    """The prompt column and the answer column of each file."""
    unused: list[str] = field(default_factory=list)
    """The columns that neither the model nor the reward is given."""
    warnings: list[str] = field(default_factory=list)


def read_problems(
    sources: Sequence[Path], settings: DataConfig, needs: Needs = _BUILT_IN, held_out: bool = False
) -> DataSet:
    """Reads and merges the rows. The built-in reward gets one final answer per prompt, and a custom one raw values."""
    found = DataSet()
    places: dict[Problem, str] = {}
    counts: Counter[Problem] = Counter()
    for source in sources:
        for path in find_files(source, held_out, found.warnings.append):
            for place, problem in _read_file(path, settings, needs, found):
                counts[problem] += 1
                if needs.replies:
                    found.problems.append(problem)
                if len(counts) > len(places):
                    places[problem] = f"{path}, {place}"
    found.rows = counts.total() + found.invalid
    if needs.replies:
        return found

    by_prompt: dict[object, list[Problem]] = {}
    for one in counts:
        by_prompt.setdefault((one.messages, one.fields, one.template_options), []).append(one)
    keeps_all = needs.own or needs.every_column
    conflicts = [some for some in by_prompt.values() if len({one.answer for one in some}) > 1]
    if conflicts and (needs.built_in or not keeps_all):
        found.conflicts = len(conflicts)
        shown = [" against ".join(f"{one.answer!r} ({places[one]})" for one in some[:3]) for some in conflicts[:10]]
        if len(conflicts) > 10:
            shown.append("...")
        kept = "all are kept for your own code" if keeps_all else "each keeps its commonest, or else its first"
        found.warnings.append(f"{len(conflicts)} prompt(s) have conflicting answers; {kept}:\n  " + "\n  ".join(shown))
    if keeps_all:
        found.problems = list(itertools.chain.from_iterable(by_prompt.values()))
        absent = dict.fromkeys(name for one in counts for name in one.row)  # as in a table, where a cell may be null
        for one in counts:
            one.row.update(absent | one.row)
        if apart := len(counts) - sum(len({one.answer for one in some}) for some in by_prompt.values()):
            found.warnings.append(
                f"{apart} row(s) repeat another's prompt and answer, but differ in a column that reward.function "
                "or a tool or rollout.environment is given, so they are problems of their own"
            )
        return found
    found.problems = [max(some, key=counts.__getitem__) for some in by_prompt.values()]
    return found


def answer_format_warning(problems: Sequence[Problem], settings: DataConfig) -> str | None:
    """Returns a warning if prompts ask for no answer format. A custom template is trusted, whatever its wording."""
    own_words = settings.prompt_template and not settings.template_columns
    count = 0 if own_words else sum(not asks_for_any_form(one.messages) for one in problems if one.answer)
    if not count:
        return None
    remedy = (
        "ask for one in data.prompt_template" if settings.prompt_template else "data.prompt_template=dapo adds that"
    )
    return f"{count} prompt(s) do not ask for an Answer: line or \\boxed{{}}, which the built-in reward needs; {remedy}"


def _read_file(path: Path, settings: DataConfig, needs: Needs, found: DataSet) -> Iterator[tuple[str, Problem]]:
    def refuse(place: str, error: DgpoError) -> None:
        if not settings.skip_invalid:
            raise DgpoError(f"{path}, {place}: {error}. data.skip_invalid=true leaves such rows out") from None
        invalid.append(f"{place}: {error}")

    def well_formed() -> Iterator[tuple[str, Row]]:
        read = set(map(tidy, needs.columns))
        if needs.replies:
            read.update(REPLY_NAMES)
        for place, row in read_rows(
            path, settings, found.warnings.append, lambda x: needs.every_column or tidy(x) in read
        ):
            if isinstance(row, DgpoError):
                refuse(place, row)
            else:
                yield place, row

    invalid: list[str] = []
    rows: Iterable[tuple[str, Row]] = well_formed()
    if (first := next(iter(rows), None)) is None:
        raise DgpoError(f"{path}, {invalid[0]}" if invalid else f"{path} has no rows")
    rows, last = itertools.chain([first], rows), None
    try:
        parser = RowParser(first[1], settings, needs, padded=format_of(path) in (".parquet", ".arrow"))
    except DgpoError as error:
        raise DgpoError(f"{path}, {first[0]}: {error}") from None
    if parser.choices.columns:
        rows = list(rows)
        parser.choices.infer_form([row for _, row in rows], parser.answer)
    for place, row in rows:
        try:
            last = _checked(parser.parse(row))
        except DgpoError as error:
            refuse(place, error)
            continue
        yield place, last
    if last is None:
        raise DgpoError(f"{path}, {invalid[0]}")

    found.columns[str(path)] = parser.prompt, parser.answer
    found.unused += [name for name in parser.unused() if name not in found.unused]
    found.invalid += len(invalid)
    remarks = parser.warnings()
    if invalid:
        remarks.append(f"{len(invalid)} invalid row(s) are left out, the first at {invalid[0]}")
    if any(line.casefold().strip(": ") in ("total", "sum", "grand total") for line in last.question.split("\n\n")):
        remarks.append("the last row looks like a spreadsheet's total, but is read as a problem")
    found.warnings += [f"{path}: {remark}" for remark in remarks]


def _checked(problem: Problem) -> Problem:
    for text in (problem.answer, *(content for _, content in problem.messages)):
        try:
            text.isascii() or text.encode()
        except UnicodeEncodeError:
            raise DgpoError("the row holds half of a surrogate pair, which is not text") from None
    return problem
