"""math-verify, inside a worker process. Its own time limits use signals; the worker's deadline replaces them."""

import logging
import re
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import sympy
from math_verify import LatexExtractionConfig, parse, verify
from sympy.parsing import sympy_parser


def start() -> Callable[..., bool | str]:
    logging.disable()
    evaluate = sympy_parser.parse_expr

    def numerals_only(text: str, *args: Any, **options: Any) -> Any:
        """SymPy turns any string that reaches it into an expression with `eval`."""
        if not re.fullmatch(r"[\d\s.+\-/eE]+", text):
            raise ValueError("text is never evaluated")
        return evaluate(text, *args, **options)

    sympy_parser.parse_expr = numerals_only
    _answer(r"\frac{\sqrt{2}}{x+1}", r"\sqrt{2}/(1+x)")  # the parser's slow first use counts as start-up
    return _answer


def _answer(given: str, expected: str | None) -> bool | str:
    """Whether the two are equivalent; or, with no `expected`, a text that is the same for equivalent answers."""
    if expected is None:
        return _canonical(given)
    wanted, found = _parsed(expected), _parsed(given)
    if not verify(wanted, found, timeout_seconds=None):
        return False
    # math-verify takes any two tiny numbers for equal, and reads only the right of an equation such as 3 = 4.
    sides = [side for value in (*wanted, *found) for side in (value.args if isinstance(value, sympy.Eq) else [value])]
    numbers = [side for side in sides if isinstance(side, sympy.Expr) and side.is_number and side.is_finite]
    if "%" in given + expected or ("=" in given and "=" in expected):
        return True
    tolerance = 1e-5 if any(side.has(sympy.Float) for side in numbers) else 1e-25
    values = [side.doit().evalf(40) for side in numbers]
    return all(abs(value - values[0]) <= tolerance * abs(values[0]) for value in values[1:])


@lru_cache(maxsize=1024)
def _parsed(text: str) -> list[Any]:
    # Only the whole text counts. By default math-verify would go on to try any number or formula inside it.
    config = LatexExtractionConfig(boxed_match_priority=0)
    # Its list of units has single letters, which would make 3t equal 3.
    config = replace(config, normalization_config=replace(config.normalization_config, units=False))
    options = {"fallback_mode": "no_fallback", "extraction_mode": "first_match", "parsing_timeout": None}
    return parse(f"\\boxed{{{text}}}", [config], **options)


def _canonical(text: str) -> str:
    for value in _parsed(text):
        if not isinstance(value, sympy.Expr):
            return str(value)
        value = sympy.expand(value.doit())
        return str(value.evalf(12) if value.is_number and not value.is_Rational else value)
    return text
