"""Answers as people spell them, and the exact value of those that are numbers."""

import re
from fractions import Fraction

from megatron_dgpo.grading.extract import LONGEST_ANSWER

_WRAPPER = re.compile(r"\\(?:text|textbf|textrm|textit|mbox|mathrm|mathbf|operatorname)\s*\{((?:[^{}]|\{[^{}]*\})*+)\}")
_NOISE = re.compile(
    r"(?<!\\)\\[()\[\]!]|\\(?:left|right|displaystyle)(?![a-zA-Z])|\\?\$|[\u20ac\u00a3\u00a5\u2705]|\*\*(?![\d(])|`"
)
_SPELLINGS = {"\\dfrac": "\\frac", "\\tfrac": "\\frac", "{,}": ",", "\u2212": "-", "\u2013": "-", "\\%": "%", "~": " "}
_WIDE = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
_DECIMAL = re.compile(r"(?:[1-9]\d{0,2}(?:,\d{3})+|\d+|(?=\.\d))(?:\.\d+)?(?:[eE][+-]?\d{1,3})?", re.ASCII)
_POWER = re.compile(r"(?<=\d) ?(?:\\times|\\cdot|\u00d7) ?10\^(?:\{([+-]?\d{1,3})\}|(\d))(?![\d^])", re.ASCII)
_CHINESE_UNIT = re.compile(
    r" ?(?:(?![\u5341\u767e\u5343\u4e07\u4ebf\u6216\u534a])[\u4e00-\u9fff]){1,4}"
)  # no ten, "or" or half
_FRACTION = re.compile(r"\\frac ?\{(-?\d+)\} ?\{(\d+)\}|\\frac ?(\d)(\d)|(\d+) ?/ ?(\d+)", re.ASCII)
_DEGREES = re.compile(r" ?(?:\^ ?\{?\\circ\}?|\u00b0|\\degree)(?: ?[CF])?")
_WORDS = re.compile(r"(?: [A-Za-z]+(?:/[a-z]+)?){1,4}(?: ?\^\{?[23]\}?|[\u00b2\u00b3])?")
_SHORT_UNITS = {"m", "cm", "mm", "km", "g", "kg", "mg", "ml", "l", "ft", "in", "yd", "mi", "lb", "oz", "s", "h", "hr"}
# Words that change a number's meaning, or hedge it, where a unit would not.
_NOT_UNITS = re.compile(
    r"\b(?:and|or|not|no|but|pi|negative|below|above|under|two|three|four|five|six|seven|eight|nine|ten|twice"
    r"|maybe|perhaps|possibly|more|less|least|most|plus|minus|times|over|squared|cubed|factorial|root"
    r"|sqrt|half|halves|(?:third|fourth|fifth|sixth|seventh|eighth|ninth|tenth|dozen|hundred|thousand|\w+illion)s?)\b"
)


def plain(text: str) -> str:
    """Without Markdown, maths delimiters, wrappers of text, surplus spacing and a final full stop."""
    text = _WRAPPER.sub(r" \1 ", text[: 2 * LONGEST_ANSWER].translate(_WIDE))
    text = re.sub(r"(?<=\d)(?:\\,|,\\! *)(?=\d{3}(?!\d))", "", text)  # between thousands
    text = re.sub(r"\u221a(\d+)", r"\\sqrt{\1}", text)
    text = re.sub(r"(?<!\\)\\[ ,;:]|\\q?quad", " ", _NOISE.sub("", text))
    for spelling, usual in _SPELLINGS.items():
        text = text.replace(spelling, usual)
    return " ".join(text.split()).lstrip("*_ ").rstrip("*_.\u3002 ")


def number(text: str) -> Fraction | None:
    """The value of `plain` text that is one integer, decimal or fraction, perhaps with `x =`, degrees or a unit."""
    text = _POWER.sub(lambda power: f"e{power[1] or power[2]}", re.sub(r"^[A-Za-z] ?= ?", "", text))
    sign, text = -1 if text.startswith("-") else 1, re.sub(r"^[+-] ?", "", text)
    if len(text) > LONGEST_ANSWER:
        return None
    if (match := _FRACTION.match(text)) and _is_unit(text[match.end() :]):
        top, bottom = (int(part) for part in match.groups() if part is not None)
        return sign * Fraction(top, bottom) if bottom else None
    if (match := _DECIMAL.match(text)) and _is_unit(text[match.end() :]):
        return sign * Fraction(match.group().replace(",", ""))
    return None


def number_in_words(text: str) -> Fraction | None:
    """The one number of a sentence such as "The sum is 42. I hope this helps!", if no word changes or hedges it."""
    others = [word.rstrip(".,") for word in text.split() if not re.fullmatch(r"(?:[A-Za-z']{2,}|[aAI])[.,:!]?", word)]
    if len(others) != 1 or len(text.split()) < 3 or _NOT_UNITS.search(text.lower()):
        return None
    return number(others[0])


def without_unit(text: str) -> str:
    """For mathematics, where a short word may be a product of variables."""
    words = re.search(r"(?<=[^\s,=+-])(?: (?:[a-z]{4,}|cm|mm|km|kg)){1,3}(?: ?\^\{?[23]\}?)?$", text)
    return text[: words.start()] if words and _is_unit(words.group()) else text


def _is_unit(text: str) -> bool:
    if _DEGREES.fullmatch(text) or _CHINESE_UNIT.fullmatch(text) or text in ("", "%", " %", "cm", "mm", "km", "kg"):
        return True
    words = re.findall("[a-z]+", text.lower())
    named = all(len(word) > 2 or word in _SHORT_UNITS for word in words)
    return named and bool(_WORDS.fullmatch(text)) and not _NOT_UNITS.search(text.lower())
