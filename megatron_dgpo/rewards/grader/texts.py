"""Decides whether two answers may be compared as formulas, and compares all others as text.

The algebra reads almost anything: `7 5 3` as a sum, `0x17` as a product, and `ab` as `ba`. So it gets only answers that
are written as one expression, and that show this by a sign which only mathematics uses.
"""

import re
from collections.abc import Set

from megatron_dgpo.rewards.grader.notation import FUNCTIONS, GREEK
from megatron_dgpo.rewards.grader.numbers import plain
from megatron_dgpo.rewards.grader.sentences import is_mathematics

ROW = re.compile(r"(?:-?[\d.]+|[^\s+*/=<>-])(?: (?:-?[\d.]+|[^\s+*/=<>-]))+")  # 3 5 7, or X O X
# Digits may follow these without an operator: a command, a function, an exponent or a subscript.
_TAKES_DIGITS = re.compile(
    rf"\\(?:frac|binom) ?\w ?\w?|\\[A-Za-z]+|{FUNCTIONS}|(?:\^|(?<![\d)])_)\w\d*|(?<=\d)e-?\d+"
    r"|(?<![A-Za-z])[a-z]\d+(?=\^)"  # n2^n
)
_NOT_ONE_EXPRESSION = re.compile(
    r"[A-Za-z] ?\d|\d \.?\d|^[^a-z~]*\d [-+]\d[^a-z~]*$|\.\d+\.\d|\d\} ~\{\d+\}\{\d|,[^()]*\) ?\("  # several values
    r"|(?<![\d.,])0[\dA-Za-z:]|[:/] ?\(?0(?!\.)|[\d)]_|(?<!\d)\d\d? ?: ?[0-5]\d(?!\d)"  # 007, 0x1, 1:0, 40_9, 2:30
    r"|\bor\b|->|[#@?\"]"
)
# A hyphen, a space, a point, an arrow, a bracket and a repeated slash are not signs, since codes have them too.
_SIGN = re.compile(
    rf".\+|[*^\u00d7\u00b7\u00f7\u221a\u03c0]|^[^/]*/[^/]*$|\d ?: ?\d|[\dkn)]!|(?<![a-z])(?:{FUNCTIONS}|pi)(?![a-z])"
    rf"|\\(?:c?frac|over\b|cdot\b|times|div|[dt]?binom|choose|begin|sum|prod|in|lim|c[au]p|[lgn]e|\{{|(?i:{GREEK}))"
    r"|\\[lr](?:floor|ceil|angle)|\\emptyset|^-(?![a-z]{2,}$).*[a-z]"
    r"|[(|][^()|]*[a-z][^()|]*-|-[^()|]*[a-z][)|]|[<>=].*[A-Za-z]|[A-Za-z].*[<>=]"
)
# Case means nothing in a list of options, a hexadecimal number, or text that has a vowel and no mark of a formula.
_WORDS = re.compile(
    r"[A-J](?:,[A-J])+|(?i:no)|0x\w+"
    r"|(?!.*[a-z][A-Z]|(?i:xyz))(?=.*[^\W\d_]{3})(?=.*(?i:[aeiouy]|[^\0-\x7f]))[^\W\d_][^\d_\\^=+*/()]+"
)
_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d{4}|\d\d?/\d\d?/\d\d|\d\d-\d\d-\d\d")
_NEEDLESS_BRACES = re.compile(r"(?<=_)\{(\w+)\}|(?<=\^)\{(\w)\}")
_IGNORED = re.compile(r"(?<!\w) |(?!(?<=\d) -[\d.]+(?: |$)) (?!\w)|(?<=\d)_\{?10\}?$|^\((?=\w\)$)|(?<=^\(\w)\)$")


def are_expressions(given: str, expected: str, known: Set[str] = frozenset()) -> bool:
    """Returns whether both answers may be compared as formulas. `known` holds the question's variables."""
    if any(_NOT_ONE_EXPRESSION.search(_TAKES_DIGITS.sub("~", x)) or not is_mathematics(x) for x in (given, expected)):
        return _is_product(given, known) and _is_product(expected, known)
    if re.fullmatch(r"-?[\d.]+(?:/\d+)?", expected) or _is_product(expected, known):
        return True
    if re.search("[A-Z]{2}", expected) and not re.search(r"[\\^]", given + expected):  # TCP/IP is no quotient.
        return set(re.findall("[A-Z]", expected)) <= known
    is_word = re.search(
        r"^[^A-Za-z]*$|^(?=.*[aeiou]).*(?:[A-Za-z] ?){3}|[A-Z].*[A-Z]", expected
    )  # 2x and ab-a are not words.
    return bool(_SIGN.search(expected) or (_SIGN.search(given) and not is_word))


def _is_product(text: str, known: Set[str]) -> bool:
    """Returns whether letters with no operator are a product: they follow a coefficient, or are `known` variables."""
    match = re.fullmatch(r"-? ?([1-9][\d.]*|0\.\d+)? ?((?:[A-Za-z] ?){2,5})", text)
    has_coefficient = match and match[1] and (len(text) < 4 or not match[2].isupper())  # 12AB is a code.
    letters = set(match[2].replace(" ", "")) if match else set()
    return bool(has_coefficient or (letters & known and (letters <= known or letters.isdisjoint("aeiou"))))


def same_text(given: str, expected: str, known: Set[str] = frozenset()) -> bool:
    """Compares two `plain` texts, ignoring the case of words, a written base 10, and spaces that separate no items."""
    if all(_DATE.fullmatch(text.strip("() ")) for text in (given, expected)):  # Nothing says which number is the day.
        return re.findall(r"[1-9]\d*", given) == re.findall(r"[1-9]\d*", expected)
    given, expected = (_NEEDLESS_BRACES.sub(r"\1\2", _IGNORED.sub("", text)) for text in (given, expected))
    if " " not in given or " " not in expected:  # A B C is ABC, but A BC is not AB C, and 1 2 is not 12.
        given, expected = (re.sub(r"(?<!\d) | (?![\d-])", "", text) for text in (given, expected))
    if given == expected or given.casefold() != expected.casefold():
        return given == expected
    is_formula = any(set(text) - {" "} <= known for text in (given, expected))
    return bool(_WORDS.fullmatch(expected)) and not is_formula


def same_layout(given: str, expected: str) -> bool | None:
    """Compares line by line if `plain` would join rows or strip punctuation. Otherwise it returns None."""
    has_marks = re.search(r"^_|_$|\.\.$|^\*(?!\*)|(?<!\*)\*$|\s\.$|^\W*\.\W*$", expected.strip())
    grid = given if ROW.fullmatch(expected) else expected
    has_lines = re.search(r"(?:[^\s,\[\]]|, ?\w+,)[ \t\r]*\n\s*[^\s\[\]]", grid)
    if not (has_marks or has_lines) or re.search(r"[\\=]", expected):
        return None
    tidy = (lambda line: line.strip("`$ ")) if re.search(r"[_*~]|\.(?!\d)", expected) else plain
    lines = (text.replace(",", ", ").splitlines() for text in (given, expected))
    rows = [[cells for line in some if (cells := tidy(line).split())] for some in lines]
    return rows[0] == rows[1]
