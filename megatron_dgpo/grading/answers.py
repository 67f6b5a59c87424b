"""Whether a response gives the expected answer: exactly for numbers, and by math-verify for the rest."""

import os
import queue
import re
from contextlib import suppress
from typing import NamedTuple

from megatron_dgpo.grading.extract import final_answer
from megatron_dgpo.grading.numbers import number, plain
from megatron_dgpo.grading.strict import normal_form, strict_answer
from megatron_dgpo.grading.worker import Worker, WorkerFailed

SYMBOLIC, SYMBOLIC_SECONDS = "megatron_dgpo.grading.symbolic:start", 5.0
_MEGABYTES = 1024
_PROSE = re.compile(r"(?<![\\A-Za-z{])(?!sqrt|sin|cos|tan|cot|sec|csc|log|exp)[A-Za-z]{3,}")
_CANDIDATES = re.compile(r"\bor\b|\d +\d")


class Question(NamedTuple):
    """What only algebra can settle."""

    given: str
    expected: str


def is_correct(response: str, answer: str, *, strict: bool = False) -> bool:
    """Whether the response's last `Answer:` line or `\\boxed{}` gives `answer`. Safe to call from any thread.

    Numbers are compared exactly (`025`, `25.0` and `50/2` are all 25). Other mathematics goes to math-verify in a
    worker process, and is wrong if that takes more than 5 seconds or 1 GB. `strict` gives DAPO's verdict instead.
    """
    verdict = quick_verdict(response, str(answer), strict)
    if isinstance(verdict, bool):
        return verdict
    worker = Worker(SYMBOLIC, (), _MEGABYTES)
    with suppress(queue.Empty):
        worker = _idle[0].get_nowait()
    try:
        return bool(worker.call(verdict, SYMBOLIC_SECONDS))
    except WorkerFailed:
        return False
    finally:
        _idle[0].put(worker)


_idle: list[queue.SimpleQueue[Worker]] = [queue.SimpleQueue()]
os.register_at_fork(after_in_child=lambda: _idle.insert(0, queue.SimpleQueue()))  # the workers stay the parent's


def quick_verdict(response: str, answer: str, strict: bool) -> bool | Question:
    if strict:
        return strict_answer(response) == normal_form(answer)
    found = final_answer(response)
    given, expected = plain(found or ""), plain(final_answer(answer) or answer)
    if not given or not expected:
        return False
    value, wanted = number(given), number(expected)
    if value is not None and wanted is not None:
        return value == wanted
    if len({number(side.strip()) for side in given.split("=")} - {None}) > 1 and "=" not in expected:  # "3 = 4"
        return False
    if _CANDIDATES.search(given) and not _CANDIDATES.search(expected):
        return False
    if given.replace(" ", "") == expected.replace(" ", "") or (
        len(given) > 2 and _words(given) == _words(expected) != ""
    ):
        return True
    if not is_mathematics(given) or not is_mathematics(expected):  # to algebra, "east" and "seat" are one product
        return False
    return Question(given if value is None else str(value), expected if wanted is None else str(wanted))


def is_mathematics(text: str) -> bool:
    """Unbalanced braces would let a part of the text pass for the whole."""
    depth = 0
    for brace in re.findall(r"\\[\\{}]|[{}]", text):
        depth += (brace == "{") - (brace == "}")
        if depth < 0:
            return False
    return depth == 0 and not _PROSE.search(text)


def _words(text: str) -> str:
    return text.casefold() if text.replace(" ", "").isalpha() else ""
