"""Parses the structure of a `plain` answer: a list, a tuple, a named value, a time of day or a set of intervals."""

import re
from itertools import accumulate

from megatron_dgpo.rewards.grader.numbers import LONGEST_ANSWER

GREEK = (
    "alpha|beta|gamma|delta|(?:var)?epsilon|zeta|eta|theta|kappa|lambda|mu|nu|xi|rho|sigma|tau|(?:var)?phi|chi|psi"
    "|omega|ell"
)
_LETTER = rf"(?:[A-Za-z\u03b1-\u03bf\u03c1-\u03c9]|\\(?i:{GREEK}))"
_VARIABLE = rf"(?:\\Delta ?)?(?:{_LETTER}|\\(?:bar|hat|vec) ?\{{{_LETTER}\}})(?:_(?:\w|\{{[^{{}}]*\}}))?'*"
FUNCTIONS = r"(?:arc)?(?:sin|cos|tan|cot|sec|csc)h?|sqrt|log|ln|exp"
# These may stand left of "=" if the right is the answer. Anything else, such as 7x or x^2, makes an equation that
# is yet to be solved.
_NAME = re.compile(
    rf"{_VARIABLE}(?:\^\{{-1\}})?(?: ?[(\[][^()=]*[)\]])?"  # x, v_0, f(3), P(A)
    rf"|\({_VARIABLE}(?:, ?{_VARIABLE})+\)"  # (x, y)
    r"|(?:m? ?\\angle ?)[A-Z]{1,3}|[A-Z]{2,4}|\[[A-Z]{3,}\]|\|[A-Z]{2}\||\\overline\{[A-Z]{2}\}"  # geometry
    r"|[a-w](?: ?\+ ?[a-w])+"  # Contests ask for m + n, while x + y = 12 is a line.
    r"|\\frac\{d ?\w\}\{d ?\w\}|d\w/d\w|\\det ?\(?[A-Z]\)?|\\max|\\min|pH|\\(?:lim|int|sum|prod)_.*"
    rf"|(?!(?i:{FUNCTIONS}|xyz|abc|twice|half|double|not|(?:square|cube|root) of)\b)"
    r"[A-Za-z]{3,}(?: [A-Za-z]{2,}){0,5}"  # Total cost
)
_BRACKETS = r"(?P<open>\\begin\b|[(\[{])|(?P<close>\\end\b|[)\]}])"
_CLOCK = re.compile(r"(\d\d?)(?: ?: ?([0-5]\d)(?::([0-5]\d))?)? ?(?:([ap])\.? ?m\b\.?|(o'clock))?", re.IGNORECASE)
_COMPARISON = re.compile(r" ?(<|>|\\[lg](?:t|eq?|eqslant)(?![a-z])) ?")
_INFINITY = re.compile(r"(?:\+ ?)?(?:\\infty|\binf|\binfinity|\boo)$")
RELATION = re.compile(rf"=|\\neq?\b|\\in\b|{_COMPARISON.pattern}")
Interval = tuple[str, str, str]
"""Holds the two brackets, the lower end and the upper end."""
is_name, is_variable = _NAME.fullmatch, re.compile(_VARIABLE).fullmatch


def split(text: str, separator: str) -> list[str]:
    """Splits the text at each match of the pattern `separator` that is outside all brackets."""
    parts, start, depth = [], 0, 0
    for match in re.finditer(f"{_BRACKETS}|{separator}", text):
        if match["open"] or match["close"]:
            depth += 1 if match["open"] else -1
        elif depth == 0:
            parts.append(text[start : match.start()].strip())
            start = match.end()
    return [*parts, text[start:].strip()]


def variables(text: str) -> set[str]:
    """Returns the Latin and Greek letters of a formula, apart from those of its commands and exponents of ten."""
    return set(re.findall(rf"(\\(?i:{GREEK})\b|(?!(?<=\d)e-?\d)[A-Za-z])|\\[A-Za-z]+", text)) - {""}


def named(text: str) -> tuple[str, str]:
    """Splits `x = 5` or `5 = x` into x and 5. The name is empty if there is none."""
    sides = split(text, r"=|\\approx") if "=" in text or "\\approx" in text else [text]
    if len(sides) > 1 and is_name(sides[0]) and not re.fullmatch("[A-Z]+", sides[-1]):  # A = B names nothing.
        return sides[0], re.sub(r"^ ?(?:=|\\approx) ?", "", text.strip()[len(sides[0]) :])
    if len(sides) == 2 and is_variable(sides[1]) and not variables(sides[0]):
        return sides[1], sides[0]
    return "", text


def items(text: str) -> list[str]:
    """Returns the members of a list or a finite set. `1 \\pm 2` has two."""
    if (inner := re.fullmatch(r"\\\{(?! ?\\emptyset)(.*)\\\}", text)) and is_balanced(inner[1]):
        text = inner[1].strip()
    joins = r",? (?:and|or) |;|\u3001|\u548c|\u6216"
    # Where something else separates the members, the comma of 1,000 does not.
    comma = r",(?!\d{3}(?!\d))" if re.search(f"{joins}|, ", text) else ","
    found = []
    for item in split(text, f"{joins}|{comma}"):
        both = item.count("\\pm") == 1 and "\\pmod" not in item
        found += [re.sub(r"\\pm ?", sign, item) for sign in ("+ ", "- ")] if both else [item]
    return found


def coordinates(members: list[str]) -> list[str] | None:
    """Returns the values of `y = 2, x = 1` in the order of their names, if each has a name of its own."""
    pairs = dict(map(named, members))
    if len(members) < 2 or len(pairs) < len(members) or not all(map(is_variable, pairs)):
        return None
    return [pairs[name] for name in sorted(pairs, key=lambda name: (name.startswith("\\"), name))]


def bracketed(text: str) -> tuple[str, list[str]] | None:
    """Returns the two brackets and the entries of a tuple or an interval."""
    if len(text) < 5 or text[0] not in "([" or text[-1] not in ")]":
        return None
    depths = accumulate((bracket in "([") - (bracket in ")]") for bracket in text[:-1])
    entries = split(text[1:-1], r",(?!\d{3}(?!\d))" if ", " in text else ",")
    return (text[0] + text[-1], entries) if len(entries) > 1 and all(depths) else None  # not (1, 2), (3, 4)


def inside_braces(text: str) -> str | None:
    """Returns the text up to the brace that closes the one opened just before `text`."""
    depth = 1
    for brace in re.finditer(r"\\[\\{}]|[{}]", text[:LONGEST_ANSWER]):
        depth += (brace.group() == "{") - (brace.group() == "}")
        if depth == 0:
            return text[: brace.start()]
    return None


def is_balanced(text: str) -> bool:
    return inside_braces(text + "}") == text


def clock(text: str) -> tuple[set[int], int, str] | None:
    """Returns the hours that a time may be written with, its minutes and seconds, and "a" or "p" if it says which."""
    match = _CLOCK.fullmatch(text)
    if not match or not any(match.groups()[1:]):
        return None
    hour, half = int(match[1]), (match[4] or "").lower()
    hours = {hour, hour % 12 + (12 if half == "p" else 0)} if half else {hour}
    return hours, 60 * int(match[2] or 0) + int(match[3] or 0), half


def region(text: str) -> tuple[str, list[Interval]] | None:
    """Parses `2 < x \\le 7`, `x < 2 or x > 3`, `x \\in (2, 7]` or a union into its variable, if any, and intervals."""
    if builder := re.fullmatch(r"\\\{ ?[A-Za-z](?: ?\\in ?\\mathbb\{R\})? ?(?:\||:|\\mid) ?(.*?) ?\\\}", text):
        text = builder[1]
    names, intervals = set(), []
    for part in split(text, r"\\cup|,? or | U "):
        member = re.fullmatch(rf"({_VARIABLE}) ?\\in(?![a-z]) ?(.*)", part)
        variable, part = member.groups() if member else ("", part)
        if (pair := bracketed(part)) and len(pair[1]) == 2:
            intervals.append(_interval(pair[0], *pair[1]))
        elif re.fullmatch(r"\\mathbb ?\{?R\}?|(?i:all real numbers)", part):
            intervals.append(_interval("()", "-\\infty", "\\infty"))
        elif excluded := re.fullmatch(rf"({_VARIABLE}) ?\\neq?(?![a-z]) ?([^,]+)", part):
            variable = excluded[1]
            intervals += [_interval("()", "-\\infty", excluded[2]), _interval("()", excluded[2], "\\infty")]
        elif solved := _inequality(part):
            variable, intervals = solved[0], [*intervals, solved[1]]
        else:
            return None
        names |= {variable} - {""}
    return ("".join(names), intervals) if len(names) < 2 else None


def _inequality(text: str) -> tuple[str, Interval] | None:
    """Parses an inequality in which one variable stands alone, with at most one lower and one upper bound."""
    names, bounds = set(), {}
    for chain in split(text, " and "):
        parts = _COMPARISON.split(chain)
        if len(parts) not in (3, 5):
            return None
        for left, sign, right in zip(parts[::2], parts[1::2], parts[2::2], strict=False):
            small, large = (left, right) if sign == "<" or sign.startswith("\\l") else (right, left)
            variable = parts[2] if len(parts) == 5 or not is_variable(left) else left
            side, bound = ("low", small) if variable == large else ("high", large)
            if not is_variable(variable) or side in bounds or (len(parts) == 3 and is_variable(bound)):
                return None
            names.add(variable)
            bounds[side] = bound, "e" in sign
    (low, with_low), (high, with_high) = bounds.get("low", ("-\\infty", False)), bounds.get("high", ("\\infty", False))
    return (names.pop(), _interval("(["[with_low] + ")]"[with_high], low, high)) if len(names) == 1 else None


def _interval(brackets: str, *ends: str) -> Interval:
    low, high = (_INFINITY.sub(r"\\infty", end).replace("- ", "-") for end in ends)
    return ("(" if "\\infty" in low else brackets[0]) + (")" if "\\infty" in high else brackets[1]), low, high
