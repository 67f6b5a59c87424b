"""Keeps a part's two files, PART.log and PART.md, up to date, so that an interrupted run loses nothing."""

import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from gpu_check.checks import Check

_NOTE_WIDTH = 160


class Outcome(StrEnum):
    PASSED = "passed"
    FAILED = "FAILED"
    TIMED_OUT = "TIMED OUT"
    NOT_RUN = "not run"
    UNFINISHED = "unfinished"


@dataclass(frozen=True)
class Result:
    outcome: Outcome
    seconds: float
    note: str
    output: Sequence[str] = ()


class Results:
    def __init__(self, folder: Path, part: str, checks: Sequence[Check], title: str) -> None:
        self.log_path, self.summary_path = folder / f"{part}.log", folder / f"{part}.md"
        self.checks, self.title = checks, title
        self.by_name = {check.name: Result(Outcome.UNFINISHED, 0, "") for check in checks}
        folder.mkdir(parents=True, exist_ok=True)
        self.log(part, title)
        self.summary_path.write_text(self.summary(), encoding="utf-8")

    @property
    def all_passed(self) -> bool:
        return all(one.outcome in (Outcome.PASSED, Outcome.NOT_RUN) for one in self.by_name.values())

    def log(self, source: str, line: str) -> None:
        """Appends a line to the log. Checks run side by side, so each line begins with the name of its check."""
        with self.log_path.open("a", encoding="utf-8") as file:
            file.write(f"[{source}] {line}\n")

    def add(self, check: Check, result: Result) -> None:
        self.by_name[check.name] = result
        self.log(check.name, line := f"{result.outcome} after {result.seconds:.0f} s")
        print(f"{check.name}: {line}", flush=True)
        self.summary_path.write_text(self.summary(), encoding="utf-8")

    def summary(self) -> str:
        """Returns Markdown: each benchmark's own table, and then a row for each check."""
        lines = [self.title, ""]
        for check in self.checks:
            table = [line for line in self.by_name[check.name].output if line.startswith("|")]
            if table and not check.is_test:
                lines += [f"{check.name}:", "", *table, ""]
        lines += ["| Check | Result | Seconds | Note |", "|---|---|---|---|"]
        for name, result in self.by_name.items():
            note = textwrap.shorten(result.note.replace("|", "/"), _NOTE_WIDTH, placeholder=" ...")
            lines.append(f"| {name} | {result.outcome} | {result.seconds:.0f} | {note} |")
        counts = Counter(result.outcome.lower() for result in self.by_name.values())
        return "\n".join([*lines, "", ", ".join(f"{count} {outcome}" for outcome, count in counts.items()), ""])
