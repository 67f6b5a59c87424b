"""Answers as people spell them, and the exact value of those that are numbers."""

import re
from fractions import Fraction

from megatron_dgpo.grading.extract import LONGEST_ANSWER

_WRAPPER = re.compile(r"\\(?:text|textbf|textrm|textit|mbox|mathrm|mathbf|operatorname)\s*\{([^{}]*)\}")
_NOISE = re.compile(r"(?<!\\)\\[()\[\]!]|\\(?:left|right|displaystyle)(?![a-zA-Z])|\\?\$|\*\*(?![\d(])|`")
_SPELLINGS = {"\\dfrac": "\\frac", "\\tfrac": "\\frac", "{,}": ",", "\u2212": "-", "~": " "}
_WIDE = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
_DECIMAL = re.compile(r"(?:[1-9]\d{0,2}(?:,\d{3})+|\d+|(?=\.\d))(?:\.\d+)?(?:[eE][+-]?\d{1,3})?", re.ASCII)
_FRACTION = re.compile(r"\\frac ?\{(-?\d+)\} ?\{(\d+)\}|\\frac ?(\d)(\d)|(\d+) ?/ ?(\d+)", re.ASCII)
_DEGREES = re.compile(r" ?(?:\^ ?\{?\\circ\}?|\u00b0|\\degree)(?: ?[CF])?")
_WORDS = re.compile(r"(?: [A-Za-z]+(?:/[a-z]+)?){1,4}(?: ?\^\{?[23]\}?|[\u00b2\u00b3])?")
_SHORT_UNITS = {"m", "cm", "mm", "km", "g", "kg", "mg", "ml", "l", "ft", "in", "yd", "mi", "lb", "oz", "s", "h", "hr"}
# Words that change a number's meaning, or hedge it, where a unit would not.
_NOT_UNITS = re.compile(
    r"\b(?:and|not|but|maybe|perhaps|possibly|more|less|least|most|plus|minus|times|over|squared|cubed|factorial|root"
    r"|sqrt|half|halves|(?:third|fourth|fifth|sixth|seventh|eighth|ninth|tenth|dozen|hundred|thousand|\w+illion)s?)\b"
)


def plain(text: str) -> str:
    """Without Markdown, maths delimiters, wrappers of text, surplus spacing and a final full stop."""
    text = _WRAPPER.sub(r" \1 ", text[: 2 * LONGEST_ANSWER].translate(_WIDE))
    text = re.sub(r"(?<=\d)\\,(?=\d{3}(?!\d))", "", text)  # a thin space between thousands
    text = re.sub(r"(?<!\\)\\[ ,;:]|\\q?quad", " ", _NOISE.sub("", text))
    for spelling, usual in _SPELLINGS.items():
        text = text.replace(spelling, usual)
    return " ".join(text.split()).lstrip("*_ ").rstrip("*_.\u3002 ")


def number(text: str) -> Fraction | None:
    """The value of `plain` text that is one integer, decimal or fraction, perhaps with `x =`, degrees or a unit."""
    text = re.sub(r"^[A-Za-z] ?= ?", "", text)
    sign, text = -1 if text.startswith("-") else 1, re.sub(r"^[+-] ?", "", text)
    if len(text) > LONGEST_ANSWER:
        return None
    if (match := _FRACTION.match(text)) and _is_unit(text[match.end() :]):
        top, bottom = (int(part) for part in match.groups() if part is not None)
        return sign * Fraction(top, bottom) if bottom else None
    if (match := _DECIMAL.match(text)) and _is_unit(text[match.end() :]):
        return sign * Fraction(match.group().replace(",", ""))
    return None


def _is_unit(text: str) -> bool:
    if not text or _DEGREES.fullmatch(text) or text in ("cm", "mm", "km", "kg"):
        return True
    words = re.findall("[a-z]+", text.lower())
    named = all(len(word) > 2 or word in _SHORT_UNITS for word in words)
    return named and bool(_WORDS.fullmatch(text)) and not _NOT_UNITS.search(text.lower())
