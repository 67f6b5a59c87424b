"""Find a response's final answer and compare it with the expected one. Nothing here evaluates model text."""

import re
from fractions import Fraction

_MARKER = re.compile(r"\banswer[*_` \t]{0,8}[:\uff1a]|\\boxed[ ]?\{", re.IGNORECASE)
_WRAPPER = re.compile(r"\\(?:text|textbf|mathrm|mathbf)\{([^{}]*)\}")
_DECIMAL = re.compile(r"[+-]?(?:\d{1,3}(?:,\d{3})+|\d+|(?=\.\d))(?:\.\d+)?", re.ASCII)
_FRACTION = re.compile(r"([+-]?)(?:\\frac\{(\d+)\}\{(\d+)\}|(\d+)/(\d+))", re.ASCII)
_LONGEST_ANSWER = 1000


def is_correct(response: str, answer: str) -> bool:
    """Whether the response's last `Answer:` line or `\\boxed{}` gives `answer`.

    Numbers are compared exactly by value (`025`, `25.0` and `50/2` are all 25), anything else as text.
    """
    given = final_answer(response)
    if given is None:
        return False
    given, expected = _plain(given), _plain(final_answer(str(answer)) or str(answer))
    value = _number(expected)
    return bool(given) and (given == expected if value is None else _number(given) == value)


def final_answer(response: str) -> str | None:
    markers = list(_MARKER.finditer(response))
    if not markers:
        return None
    rest = response[markers[-1].end() :]
    if markers[-1].group().endswith("{"):
        return _inside_braces(rest)
    return rest.lstrip("*_` \t\r\n").partition("\n")[0]


def _inside_braces(text: str) -> str | None:
    depth = 1
    for index, character in enumerate(text[:_LONGEST_ANSWER]):
        depth += (character == "{") - (character == "}")
        if depth == 0:
            return text[:index]
    return None


def _plain(text: str) -> str:
    """Without Markdown, maths delimiters, spacing and a final full stop."""
    text = _WRAPPER.sub(r"\1", text)
    for noise in ("\\(", "\\)", "\\[", "\\]", "\\left", "\\right", "\\!", "\\,", "\\$", "$"):
        text = text.replace(noise, "")
    for spelling, usual in (("\\dfrac", "\\frac"), ("\\tfrac", "\\frac"), ("{,}", ","), ("\u2212", "-")):
        text = text.replace(spelling, usual)
    text = " ".join(text.split()).lstrip("*_` ").rstrip("*_`.\u3002 ")
    # A space between digits, or after their comma, separates two candidates: "1 2" is not 12.
    return re.sub(r"(?<![\d,]) | (?!\d)", "", text)


def _number(text: str) -> Fraction | None:
    if len(text) > _LONGEST_ANSWER:
        return None
    if _DECIMAL.fullmatch(text):
        return Fraction(text.replace(",", ""))
    if match := _FRACTION.fullmatch(text):
        top, bottom = (int(part) for part in match.groups()[1:] if part is not None)
        return Fraction(-top if match[1] == "-" else top, bottom) if bottom else None
    return None
