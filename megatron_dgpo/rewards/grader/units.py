"""Decides which words may follow a number without changing it, and converts between units of measure."""

import re
from collections import Counter
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple


class Unit(NamedTuple):
    powers: frozenset[tuple[str, int]] = frozenset()
    """Holds the exponent of each base unit. It is empty for no unit, and for a noun such as "eggs"."""
    size: Fraction = Fraction(1)
    words: frozenset[str] = frozenset()
    """Holds the base units and the stems of the nouns."""
    has_noun: bool = False

    def agrees(self, other: "Unit") -> bool:
        """Returns whether both measure the same thing, and one has all the words of the other."""
        same_powers = self.powers == other.powers or not (self.powers and other.powers)
        return same_powers and (self.words <= other.words or other.words <= self.words)


# This maps the symbols that take a prefix to their names.
_METRIC = {
    "m": "meter metre", "g": "gram", "s": "second", "L": "liter litre", "N": "newton", "J": "joule", "W": "watt",
    "V": "volt", "A": "ampere amp", "C": "coulomb", "K": "kelvin", "F": "farad", "H": "henry", "T": "tesla",
    "Hz": "hertz", "Pa": "pascal", "eV": "electronvolt", "\u03a9": "ohm", "mol": "mole", "M": "molar", "Wb": "weber",
    "Wh": "", "cal": "calorie", "bar": "", "pc": "parsec", "Bq": "becquerel", "Gy": "", "Sv": "", "rad": "radian",
}  # fmt: skip
_PREFIXES = {
    "T": ("tera", 12), "G": ("giga", 9), "M": ("mega", 6), "k": ("kilo", 3), "c": ("centi", -2), "m": ("milli", -3),
    "\u03bc": ("micro", -6), "n": ("nano", -9), "p": ("pico", -12),
}  # fmt: skip
# Each entry holds a unit's spellings, its base unit, and its size in base units.
_OTHERS = (
    ("in inch inches", "m", "0.0254"), ("ft foot feet", "m", "0.3048"), ("yd yard", "m", "0.9144"),
    ("mi mile mph", "m", "1609.344"), ("\u00c5 angstrom", "m", "1e-10"), ("lb pound", "g", "453.59237"),
    ("oz ounce", "g", "28.349523125"), ("sec", "s", "1"), ("min minute", "s", "60"), ("h hr hour", "s", "3600"),
    ("day", "s", "86400"), ("week", "s", "604800"), ("month", "month", "1"), ("yr year", "month", "12"),
    ("l", "L", "1"), ("ml cc", "L", "0.001"), ("gal gallon", "L", "3.785411784"), ("atm", "Pa", "101325"),
    ("dollar USD", "dollar", "1"), ("cent", "dollar", "0.01"), ("euro EUR", "euro", "1"),
    ("\u00b0 deg degree celsius fahrenheit", "\u00b0", "1"), ("kph", "m", "1000"),
    *((name, name, "1") for name in ("dB", "AU", "ly", "amu", "Da", "erg", "rpm", "psi", "mmHg", "KB", "MB", "GB")),
)  # fmt: skip
# These rewrite each sign of a unit to its usual spelling, in order.
_SPELLINGS = {
    r" ?(?:\^ ?\{? ?\\circ ?\}?|\u00b0|\\degree)": "\u00b0", r" ?\\mu ?": " \u03bc", r" ?\\AA\b": " \u00c5",
    r"(?:(?<= [kMm\u03bc]) ?|(?<= ))\\Omega": "\u03a9", r"(?<= )\\frac ?\{ ?([^{}]+)\} ?\{([^{}]+)\}": r"\1/\2",
    r"(?<=[a-z]{3})-(?=[a-z]{3})|(?<=[a-z]{2})\.(?= [a-z]{2,4}$)": " ",  # light-years, sq. ft
    r"(?<=[a-z]) squared\b": "^2", r"(?<=[a-z]) cubed\b": "^3", r"\b([mk])ph\b": r"\1ph/h", r"\bN([ms])\b": r"N \1",
    r"(?:\u00b0 ?| [Dd]egrees? )(?:C\b|(?i:celsius))": " celsius",
    r"(?:\u00b0 ?| [Dd]egrees? )(?:F\b|(?i:fahrenheit))": " fahrenheit",
}  # fmt: skip
_EXPONENTS = {"square": 2, "sq": 2, "cubic": 3}

CHANGES_VALUE = re.compile(
    r"(?i)\b(?:and|pi|negative|below|above|under|two|three|four|five|six|seven|eight|nine|ten|twice|tens"
    r"|more|less|fewer|greater|than|least|most|plus|minus|times|over|squared|cubed|factorial|root|sqrt|half|halves"
    r"|(?:third|fourth|fifth|sixth|seventh|eighth|ninth|tenth|dozen|lakh|crore|(?:hundred|thousand|\w+illion)(?:th)?)s?"
    r"|mil|mln|bil|bln|grand|mille|permille|ppm|ppb|doubled|tripled|halved|sin|cos|tan|log|exp|mod|xyz|abc)\b"
)
# Straight after a number these only say what it counts: "5 more apples", "5 times a week", but not "5 more than x".
COUNTS = re.compile(
    r"^ ?(?:(?:times )?(?:more|fewer|less)(?:(?: [a-z]+){0,2} than(?= (?:[A-Z][a-z]+|s?he|they|him|her|them)\b)"
    r"|\b(?! than))|times(?=$|[.,!]| (?:an? [a-z]{3}|(?:per|each|every|daily|weekly|in|as|larger|bigger|faster)\b)))"
)
DOUBT = re.compile(
    r"(?i)\b(?:or|not|no|nor|never|cannot|but|except|unless|either|maybe|perhaps|possibly|might|could|alternatively"
    r"|wrong|incorrect|mistake|instead)\b|n't\b"
)
_CHINESE = re.compile(r"(?:(?![\u5341\u767e\u5343\u4e07\u4ebf\u6216\u534a])[\u4e00-\u9fff]){1,4}")  # no ten, "or", half
_TOUCHING = re.compile(r"\u00b0|\u03a9|\u03bc|(?:[cmkn]m|[km]g|m[lL]|[kMG]?(?:eV|Hz|Pa)|k[JNW]|m/s)\b")
_FACTOR = re.compile(r"(/|\bper\b)|([A-Za-z\u00b0\u00c5\u03a9\u03bc]+)(?: ?\^\{?(-?\d)\}?)?|\\cdot|[ ()\[\]*\u00b7]")
# Each capturing group of these two is one currency, or one direction that a quantity can have.
_CURRENCY = re.compile(
    r"(?i)(\\\$|^[^$]*\$ ?\d[^$]*$|dollar|USD)|(\u20ac|\beuro?s?\b)|(\u00a3|pound|GBP)|(\u00a5|\byen|JPY|yuan|CNY|RMB)"
    r"|(\u20b9|rupee|\bINR|\bRs\b)|(\u20a9|KRW)|(\u20bd|ro?uble)|(\bfrancs?\b|CHF)|(\bpeso)"
)
_DIRECTION = re.compile(
    r"(?i)\b(?:(north)|(south)|(east)|(west)|(north-?east)|(north-?west)|(south-?east)|(south-?west)|(left)|(right)"
    r"|(forward)|(backward)|(clockwise)|((?:counter|anti)-?clockwise)|(early|earlier|ahead)|(later?|behind)"
    r"|((?-i:BCE?))|((?-i:AD|CE))|(profit|gain|increase|rise|growth|surplus|up|more|higher|faster|longer)"
    r"|(loss|decrease|fall|drop|decline|reduction|deficit|discount|down|less|fewer|lower|slower|shorter))"
    r"(?:ward)?[sd]?(?![\w-])(?<!\\left)(?<!\\right)"
)
_UNITS = {
    spelling: (symbol, Fraction(10) ** power)
    for symbol, names in _METRIC.items()
    for short, (long, power) in (("", ("", 0)), *_PREFIXES.items())
    for spelling in (short + symbol, *(long + name for name in names.split()))
    if spelling != "pm"  # It means the afternoon far more often than picometres.
} | {name: (base, Fraction(size)) for names, base, size in _OTHERS for name in names.split()}


def measures(word: str) -> tuple[str, Fraction] | None:
    """Returns a unit's base unit and size. A symbol's case matters, and a name's does not."""
    name = word.lower() if len(word) > 2 else word
    return _UNITS.get(word) or _UNITS.get(name) or (_UNITS.get(name.removesuffix("s")) if len(name) > 2 else None)


def opposed(given: str, expected: str) -> bool:
    """Returns whether both answers name a currency or a direction and these differ, as north and south do."""
    for kinds in (_CURRENCY, _DIRECTION) if re.search(r"\d", expected) and not expected.isdigit() else ():
        wanted = {word.lastindex for word in kinds.finditer(expected)}
        if wanted and {word.lastindex for word in kinds.finditer(given)} - wanted:
            return True
    return False


@lru_cache(maxsize=1024)
def unit_of(text: str) -> Unit | None:
    """Parses the text just after a number as a unit. Returns None if it may change the number: `2x`, `2 million`."""
    if not text or _CHINESE.fullmatch(text.strip()):
        return Unit()
    for spelling, usual in _SPELLINGS.items():
        text = re.sub(spelling, usual, text)
    if len(text) > 60 or CHANGES_VALUE.search(COUNTS.sub("", text)) or DOUBT.search(text):
        return None
    if not text.startswith(" ") and not _TOUCHING.match(text):  # 3m is a product, but 3cm hardly ever is.
        return None
    if _FACTOR.sub("", text) or not re.match(r" ?[(\[]?[^\W\d]| ?\u00b0", text) or re.fullmatch(r" \(\w\)", text):
        return None
    powers: Counter[str] = Counter()
    size, sign, exponent, nouns, words = Fraction(1), 1, 1, 0, set()
    for divides, word, raised in _FACTOR.findall(text):
        if divides or (word == "a" and (powers or nouns)):  # "dollars a day"
            sign = -1
        elif word in _EXPONENTS:
            exponent = _EXPONENTS[word]
        elif known := measures(word):
            power, exponent = sign * exponent * int(raised or 1), 1
            powers[known[0]] += power
            size *= known[1] ** power
            words |= {known[0]} | {word.lower()} & {"celsius", "fahrenheit"}
        elif len(word) > 2:
            nouns += 1
            if not _DIRECTION.fullmatch(word) and not word.startswith("unit"):
                words.add(re.sub("(?:ies|es|s|e|y)$", "", word.lower()))
        elif word:  # It is a variable.
            return None
    unit = Unit() if nouns and sign < 0 else Unit(frozenset(powers.items()), size)
    return unit._replace(words=frozenset(words), has_noun=nouns > 0) if nouns < 5 else None
