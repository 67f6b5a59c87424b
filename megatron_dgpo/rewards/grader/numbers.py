"""Normalises the spelling of answers, and parses numeric answers into exact values."""

import re
import unicodedata
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from megatron_dgpo.rewards.grader.units import Unit, unit_of

LONGEST_ANSWER = 1000
_WRAPPER = re.compile(
    r"\\(?:text(?:bf|rm|it|normal|sf|tt)?|mbox|math(?:rm|bf|it|sf)|boldsymbol|operatorname)"
    r"\s*\{((?:[^{}]|\{[^{}]*\})*+)\}"
)
_NOISE = re.compile(
    r"(?<!\\)\\[()\[\]!]|\\(?:left|right|displaystyle|rm|euro|pounds)(?![a-zA-Z])|\\?\$|`"
    r"|[\u20ac\u20a9\u20b9\u20bd\u00a3\u00a5\u2705]|\*\*(?![\d(])|(?<=[a-z:] )\*\*"
)
_SPELLINGS = {
    "\\dfrac": "\\frac", "\\tfrac": "\\frac", "{,}": ",", "\u2212": "-", "\u2013": "-", "\\%": "%", "~": " ",
    "\u2264": "\\le ", "\u2265": "\\ge ", "<=": "\\le ", ">=": "\\ge ", "\u221e": "\\infty ", "\u222a": "\\cup ",
    "\u2208": "\\in ", "\u2248": "\\approx ", "\u00b1": "\\pm ", "\u2044": "/", "\\varepsilon": "\\epsilon",
    "{:}": ":", " percent": "%", " per cent": "%", "\\cfrac": "\\frac", "\\varnothing": "\\emptyset",
    "\u2205": "\\emptyset", "\\{\\}": "\\emptyset", "\\{ \\}": "\\emptyset",
}  # fmt: skip
_SPELLING = re.compile("|".join(re.escape(one) + (r"\b" if one.endswith("cent") else "") for one in _SPELLINGS))
_MONEY = re.compile(r"((?:\\\$|[\u20ac\u00a3]) ?[\d.,]+) +([KMTm])\b")  # The letter is a multiplier, not a unit.
# Only these emoji are removed, because a cross or a puzzled face may withdraw the answer.
_POSITIVE_EMOJI = re.compile(
    r"[\u2611\u2713\u2714\u2728\u2b50\ufe0f\U0001f31f\U0001f389\U0001f38a\U0001f3af\U0001f3c6\U0001f449\U0001f44c"
    r"\U0001f44d\U0001f44f\U0001f4a1\U0001f525\U0001f600-\U0001f604\U0001f60a\U0001f60e\U0001f642\U0001f64c\U0001f680"
    r"\U0001f973]"
)
_UPRIGHT = re.compile(r"(?:(?<=[\d}])|(?<=\\pi))(?: |~|\\[ ,;]){0,3}\\(?:text|mathrm|mbox) ?\{")

_WHOLE = r"(?:[1-9]\d{0,2}(?:(?:,\d{3})+|(?: \d{3})+(?![\d/]))|\d+)"
_DECIMAL = re.compile(rf"(?:{_WHOLE}|(?=\.\d))(?:\.\d+)?(?:[eE][+-]?\d{{1,3}})?", re.ASCII)
_POWER = re.compile(r"(?<=\d) ?(?:\\times|\\cdot|[\u00b7\u00d7x*]) ?10\^[{(]? ?([+-]?) ?(\d{1,3})(?: ?[})])?(?![\d^])")
_FRACTION = re.compile(
    rf"(?a)\\frac ?(?:\{{ ?(-? ?{_WHOLE}) ?\}}|(\d)) ?(?:\{{ ?(-? ?{_WHOLE}) ?\}}|(\d))"
    rf"|({_WHOLE})\.? ?(?:/|\\over) ?(-?{_WHOLE})"
)
_MIXED = re.compile(r"(\d+)(?: ?(?=\\frac)| (?=\d+/))", re.ASCII)
_REPEATING = re.compile(r"(\d*)\.(\d*)\\(?:overline|bar)\{(\d+)\}", re.ASCII)
# A decimal stands for the value that it rounds only if it is this long. 0.33 is not a third.
_PLACES, _DIGITS, _FLOAT_DIGITS = 6, 5, 15


class Quantity(NamedTuple):
    value: Fraction
    unit: Unit = Unit()
    decimal: Decimal | None = None
    """Holds the number as written if it has a decimal point, because it may then be rounded."""
    form: str = "decimal"
    """This is "decimal", which includes integers, or "fraction", "mixed", "scientific" or "percent"."""
    is_reduced: bool = True
    """True unless it is a fraction that is not in lowest terms, or scientific notation such as 45e3."""


def plain(text: str) -> str:
    """Removes Markdown, maths delimiters, LaTeX text commands, surplus spacing and a final full stop."""
    if (text := text[: 2 * LONGEST_ANSWER]).isascii() and text.isalnum():
        return text
    if not text.isascii():  # Superscripts and signs for fractions keep their meaning.
        text = re.sub(r"[\u00b2\u00b3\u00b9\u2070\u2074-\u207b]+", r"^{\g<0>}", text)
        text = unicodedata.normalize("NFKC", re.sub(r"(?=[\u00bc-\u00be\u2150-\u215e])", " ", text))
        text = _POSITIVE_EMOJI.sub(" ", text) if re.search(r"\w", text) else text
    text = _WRAPPER.sub(r" \1 ", _WRAPPER.sub(r" \1 ", text))  # One command may contain another.
    text = re.sub(r"(?<=\d)(?:\\,|,\\! *)(?=\d{3}(?!\d))", "", text)  # These separate thousands.
    text = _MONEY.sub(r"\1\2", text)
    text = re.sub(r"\u221a(\d+)", r"\\sqrt{\1}", text)
    text = re.sub(r"(?<!\\)\\[ ,;:]|\\q?quad", " ", _NOISE.sub("", text))
    text = _SPELLING.sub(lambda match: _SPELLINGS[match[0]], text)
    return " ".join(text.split()).lstrip("*_ ").rstrip("*_.\u3002 ")


def plain_with_units(text: str) -> str:
    """Normalises an answer as `plain` does, but keeps the difference between a unit and a variable.

    A number with a LaTeX dollar sign becomes "5 dollars". After a LaTeX value, a unit in a text command is put in
    square brackets. A bare final letter after a fraction is a variable.
    """
    if "\\" not in text:
        return plain(text)
    whole = plain(re.sub(r"(\\[dt]?frac\{\d+\}\{\d+\}) ([A-Za-z])(?=[\s$.]*$)", r"\1\2", text))
    if "\\$" in text and re.fullmatch(r"-?[\d.,]+", whole):
        return f"{whole} dollars"
    if (upright := _UPRIGHT.search(text)) and not quantity(whole):
        value, unit = plain(text[: upright.start()]), plain(text[upright.start() :])
        if "\\" in value and (known := unit_of(f" {unit}")) and known.powers:
            return f"{value} [{unit}]"
    return whole


def number(text: str) -> Fraction | None:
    """Returns the value of one `plain` integer, decimal or fraction, which may have `x =`, degrees or a unit."""
    found = quantity(re.sub(r"^[A-Za-z] ?= ?", "", text))
    return found.value if found else None


def quantity(text: str) -> Quantity | None:
    """Parses `plain` text that is one number, with its unit or percent sign if it has one."""
    if len(text) > LONGEST_ANSWER or re.match(r"0\d{3}|0\d+/|\d+/0|0+[eE]", text):  # 025 is padded, but 0101 is a code.
        return None
    text = re.sub(r"^(-?)(?=10\^(?!\{?[0-3](?!\d)))", r"\g<1>1*", text)  # 10^5 is a notation, and 10^2 a calculation.
    text = _POWER.sub(lambda power: "e" + "".join(power.groups("")), text)
    sign, text = -1 if text.startswith("-") else 1, re.sub(r"^[+-] ?", "", text)
    if enclosed := re.fullmatch(r"[({] ?(-?) ?([^()]+?) ?[)}]", text) if sign > 0 or "(-" not in text else None:
        sign, text = -1 if enclosed[1] else sign, enclosed[2]
    if not (numeral := _numeral(text)):
        return None
    number, rest = numeral
    form, unit = "percent" if rest.lstrip().startswith("%") else number.form, unit_of(re.sub("^ ?%", "", rest))
    return None if unit is None else number._replace(value=sign * number.value, unit=unit, form=form)


def _numeral(text: str) -> tuple[Quantity, str] | None:
    """Returns the number that starts `text`, and the rest of the text."""
    mixed = _MIXED.match(text)
    if match := _FRACTION.match(text, mixed.end() if mixed else 0):
        top, bottom = (int(re.sub("[, ]", "", part)) for part in match.groups() if part is not None)
        if not bottom or (mixed and not 0 < top < bottom):
            return None
        value, form = Fraction(top, bottom) + int(mixed[1] if mixed else 0), "mixed" if mixed else "fraction"
        number = Quantity(value, form=form, is_reduced=1 < value.denominator == abs(bottom))
    elif match := _REPEATING.match(text):
        whole, once, period = match.groups()
        number = Quantity((int(whole + once or 0) + Fraction(int(period), 10 ** len(period) - 1)) / 10 ** len(once))
    elif match := _DECIMAL.match(text):
        decimal = Decimal(re.sub("[, ]", "", match[0]))
        number = Quantity(Fraction(decimal), decimal=decimal if "." in match[0] else None)
        if "e" in match[0].lower():
            number = number._replace(form="scientific", is_reduced=bool(re.match("[1-9][.eE]", text)))
    return (number, text[match.end() :]) if match else None


def same_quantity(given: Quantity, expected: Quantity, roughly: bool = False) -> bool:
    """Compares two quantities, ignoring a unit that only one has. `roughly` allows rounding to a few digits."""
    one, other = given.unit, expected.unit
    conversion = one.size / other.size if one.powers and other.powers else 1
    return one.agrees(other) and any(
        given.value * scale == expected.value
        or _rounds(given, expected.value / scale, expected.decimal, roughly)
        or _rounds(expected, given.value * scale, given.decimal, roughly)
        for scale in (conversion * factor for factor in _percent_scales(given, expected))
    )


def _percent_scales(given: Quantity, expected: Quantity) -> list[Fraction | int]:
    """Returns the factors that may scale the given number, if only one of the two has a percent sign.

    An expected value without the sign is a proportion if it is small (0.5 is 50%), and otherwise a percentage (50 is
    50%). If both readings were always allowed, 5000% would equal 50.
    """
    if given.form != "percent" or expected.form == "percent":
        return [1, 100] if given.form != expected.form == "percent" else [1]
    size, hundredth = abs(expected.value), Fraction(1, 100)
    return [hundredth] if size < 1 else [1, hundredth] if size == 1 or (size < 10 and size % 1) else [1]


def _rounds(written: Quantity, exact: Fraction, exact_decimal: Decimal | None, roughly: bool) -> bool:
    """Returns whether `written` is a decimal that equals `exact` after rounding, and has enough digits."""
    if written.decimal is None:
        return False
    _, digits, exponent = written.decimal.as_tuple()
    places, length = -int(exponent), len("".join(map(str, digits)).rstrip("0"))
    if length >= _FLOAT_DIGITS and places >= _PLACES:  # The last digits of a printed float are noise.
        return abs(written.value - exact) <= abs(exact) / 10**_FLOAT_DIGITS or is_rounding(written.value, exact, places)
    is_exact = exact_decimal is None or len(exact_decimal.as_tuple().digits) >= _FLOAT_DIGITS
    long = places >= _PLACES and length >= _DIGITS and is_exact
    return (long or (roughly and length >= 2)) and is_rounding(written.value, exact, places)


def is_rounding(value: Fraction, exact: Fraction, places: int) -> bool:
    """Returns whether `value` is `exact` rounded or truncated to that many decimal places."""
    error = (exact - value) * Fraction(10) ** places * (-1 if exact < 0 else 1)
    return -Fraction(1, 2) <= error < 1
