"""Whether a response gives the expected answer: exactly for numbers, and by math-verify for the rest."""

import os
import queue
import re
from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple

from megatron_dgpo.grading.extract import final_answer
from megatron_dgpo.grading.numbers import number, number_in_words, plain, without_unit
from megatron_dgpo.grading.strict import normal_form, strict_answer
from megatron_dgpo.grading.worker import Worker, WorkerFailed

SYMBOLIC, SYMBOLIC_SECONDS = "megatron_dgpo.grading.symbolic:start", 5.0
_MEGABYTES = 1024
_PROSE = re.compile(r"(?<![\\A-Za-z{])(?!sqrt|sin|cos|tan|cot|sec|csc|log|exp)[A-Za-z]{3,}")
_CANDIDATES = re.compile(r"\bor\b|\d +\d")
_NAME = re.compile(r"^(?=[^=]*(?<![\\a-zA-Z])[a-zA-Z])[^=,<>]{1,40}= ?(?=[^=]*$)")  # "m + n =", "\\angle ABC ="
_IN_A_BASE = re.compile(r"\d+_\{?\d+\}?")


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
    given, expected = plain(final_answer(response) or ""), plain(final_answer(answer) or answer)
    if not given or not expected:
        return False
    if "," in expected:  # the answer is a list, so these words only join it
        given = re.sub(r",? (?:or|and) ", ", ", given)
    if "=" not in expected:
        given = _NAME.sub("", given)
    value, wanted = number(given), number(expected)
    if value is None and wanted is not None:
        value = number_in_words(given)
    if value is not None and wanted is not None:
        return wanted in (value, value * Fraction(100) ** (("%" in expected) - ("%" in given)))  # 50% is 50, or 0.5
    if _CANDIDATES.search(given) and not _CANDIDATES.search(expected):
        return False
    if _text(given) == _text(expected):
        return True
    given, expected = without_unit(given), without_unit(expected)
    if _IN_A_BASE.fullmatch(given) and _IN_A_BASE.fullmatch(expected):  # math-verify would ignore the bases
        return re.findall(r"\d+", given) == re.findall(r"\d+", expected)
    if not is_mathematics(given) or not is_mathematics(expected):  # to algebra, "east" and "seat" are one product
        return False
    return Question(given if value is None else _numeral(value), expected if wanted is None else _numeral(wanted))


def _numeral(value: Fraction) -> str:
    """A short decimal stays one, so that math-verify can take it for a rounding."""
    return repr(float(value)) if 1e-4 < abs(value) < 1e6 and value.denominator > 1000 else str(value)


def is_mathematics(text: str) -> bool:
    """Unbalanced braces would let a part of the text pass for the whole."""
    depth = 0
    for brace in re.findall(r"\\[\\{}]|[{}]", text):
        depth += (brace == "{") - (brace == "}")
        if depth < 0:
            return False
    words = (word for word in _PROSE.findall(text) if not word.isupper() and list(word) != sorted(word))  # not ABC, xyz
    return depth == 0 and not any(words)


def _text(text: str) -> str:
    text = text.replace(" ", "")
    return text.casefold() if len(text) > 2 and text.isalpha() else text
