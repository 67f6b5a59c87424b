"""Detects hedging: other answers that the text offers around the marked one.

"Or" may restate ("3/4, or \\boxed{0.75}"), lead to the next step ("4x = 36, or x = \\boxed{9}") or hedge ("3 or
\\boxed{4}"). Unless it leads to a step, the value on its other side is an alternative. So is a value on the next line,
or one that a later sentence calls the answer. The answer counts if every alternative equals it and nothing denies it.
"""

import re
from contextlib import suppress

from megatron_dgpo.rewards.grader.notation import RELATION, has_variable, is_name, is_variable, named, region, split
from megatron_dgpo.rewards.grader.numbers import plain, quantity, unit_of
from megatron_dgpo.rewards.grader.sentences import is_changed, is_mathematics, segments
from megatron_dgpo.rewards.grader.texts import same_text
from megatron_dgpo.rewards.grader.units import measures

_CONTEXT_CHARACTERS = 200
_UNSURE = r"maybe|perhaps|possibly|alternatively|(?:could|might|may)(?: also| well)? be"
_OR = rf"\b(?:or|{_UNSURE})\b|\u6216\u8005?"
_HAS_OR = re.compile(r"\b(?:or|maybe|perhaps|possibly|alternatively|could|might|may)\b|\u6216")
# These filler words may stand between the "or" and the value.
_PADDING = (
    rf"(?:[ ,:(*]|\.(?= )|\b(?:{_UNSURE}|or|even|else|rather|also|just|simply|probably|it's|it|is"
    r"|the|answer|option|equivalently|about|approximately|roughly)\b|\\approx)*+"
)
# These match the text just before an answer (", or maybe x =") and just after it (" cm, or about 4").
_BEFORE = re.compile(rf"(?P<comma>[,.;] ?)?\(?(?P<link>(?:{_OR}){_PADDING})(?P<name>[^=:]{{1,40}}(?:=|\\in))? ?$", re.I)
_AFTER = re.compile(
    rf"(?P<unit>%|\^\{{?\\circ\}}?|(?: ?[A-Za-z/]+\b){{0,2}}?)(?P<comma> ?[,.;])?[ (*]*(?:(?:but|though|it) )*"
    rf"(?P<link>(?:{_OR}){_PADDING})(?P<rest>.*)",
    re.IGNORECASE,
)
_OPERATOR = re.compile(r"(?:\w+ )?(?:of|by|from|to|at|in|for)")
_NUMBERS = "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen".split()  # noqa: SIM905
_IN_WORDS = re.compile(rf"(?<= )(?:{'|'.join(_NUMBERS)})(?=,? or |[.)]? *$)")
_ROUNDED = re.compile(r"about|approx|roughly")
# "Answer: 3, 5, \boxed{4}" and "\boxed{4}, 3, 5"
_LISTED_BEFORE = re.compile(r"[:\uff1a][\s$*]*(?:-?\d+[\s$]*[,;][\s$]*)+$")
_LISTED_AFTER = re.compile(r"(?:[ $]*(?:[,;]|,? and)[ $]*-?\d+)+[ $.]*(?:\n|$)")
_CORRECTION = re.compile(r"\b(?:no|not|wait|actually|wrong|incorrect|mistake|error|sorry|oops|correction)\b", re.I)
# Two boxes of a list may be joined by spacing, maths delimiters, a variable's name, "and", a comma or a bullet.
_JOINS = re.compile(
    r"(?:[\s$*{}]|\\[()\[\] ,;]|\\q?quad|\\text|[a-z](?:_\w)? ?=|and|vs\.?|[,;/\u548c\uff0c\u3001]"
    r"|(?<=\n)(?:[-\u2022]|\d[.)]) )*+",
    re.IGNORECASE,
)
_DENIED = re.compile(
    r"(?:(?:\bnot|n't|\bcannot|\bnever)(?: be| equal(?: to)?)?"
    r"|rather than|instead of|wrong answer is|\\neq?|\u2260| !=)"
    r"(?:[ $*:}]|\\[(\[]|[a-z] ?=)*$",
    re.IGNORECASE,
)
_IS_WRONG = (
    r"(?:is|was|'s|seems|must be|would be) (?:\w+ly )?(?:wrong|incorrect|a mistake|an error)\b"
    r"|(?:(?:is|was|'s) not|isn't|wasn't|can't be|cannot be) (?:right(?![ -](?:angle|tri))|correct)\b"
    r"|(?:is not|isn't|can't be|cannot be) the (?:\w+ )?answer\b"
)
_WITHDRAWN = re.compile(
    rf"(?:^\W*(?:\w+ )?|(?<!if )(?<!whether )\b(?:that|this|(?:the|this|that|my) (?:answer|result)) ?)(?:{_IS_WRONG})"
    r"|(?<!if )(?<!whether )\bI (?:made a mistake|made an error|was wrong)|\bscratch that|^\W*(?:wrong|incorrect)[.!)]",
    re.IGNORECASE,
)
_SAID_AGAIN = re.compile(
    r"\b(?:answer (?:is|should be)(?: actually)?:?"
    r"|(?:wait|actually|no|sorry|oops|correction)[,:]? (?:it is|it's|it should be|I mean|make that)"
    r"|(?P<curt>wait|actually|no|sorry|oops|correction)[,:]) "
    r"(?=(?P<value>.{1,200}?)(?:[.!]? ?$|[.;!] |, (?!and )[a-z]{2}))",
    re.IGNORECASE,
)
_OPTION = re.compile(r"(?:Option |Choice )?\(? ?([A-J]|[a-e](?=\)(?: \w|$)|$))(?: ?\)|[.:] |$)")
_RULED_OUT = re.compile(r"(?:\b(?:is|are|does) not|n't) \w|\b(?:wrong|incorrect|is false)\b", re.IGNORECASE)
_NAME_ALONE = re.compile(r"(?!Done|Thanks|Explanation|Solution|Reason|Proof)(?:[a-z]+|[A-Z][a-z]+(?: [A-Z][a-z]+)?)")
_CLOSERS = re.compile(r"(?:\s*(?:\$|\\[\])]))*+")
_UNIT_WORDS = ("per", "square", "sq", "cubic", "squared", "cubed", "mph", "kph", "Nm", "Ns")
_EQUATION_STARTS = r"[\n$:;]|\\[(\[\\]|\\(?:q?quad|implies|therefore|\w*arrow)|\\begin\{\w+\*?\}|[,.] "
_EQUATION_STARTS += r"|(?<![\\\w])(?:[A-Za-z]{3,}|[Ss]o|is|or|of|if|as|to|at)\b\}?"


def corrects(text: str) -> bool:
    return bool(_CORRECTION.search(text))


def side_by_side(between: str) -> bool:
    """Returns whether this text joins two boxes into a list, so that the second does not replace the first."""
    if _JOINS.fullmatch(between):
        return True
    words = plain(between)
    return len(words) < 60 and bool(re.search(_OR, words, re.IGNORECASE)) and not corrects(words)


def unit_after(text: str) -> str:
    """Returns the unit that starts the text after a box, with a leading space."""
    if not (line := line_after(text)):
        return ""
    if line.startswith("%"):
        return "%"
    if half := re.match(r"([ap])\.? ?m\b(?<!\bam(?= [a-z]))", line, re.IGNORECASE):
        return f" {half[1]}.m"
    line = re.split(r"[,.;:=]|(?<!/)\(|\bin [^/^]|\\\\|\\end", line)[0]
    words = re.finditer(r"(?<![\\A-Za-z])[A-Za-z]+", line)
    other = next((word for word in words if not measures(word[0]) and word[0] not in _UNIT_WORDS), None)
    measure = line[: other.start() if other else None].rstrip(" /").removesuffix(" per")
    for unit in (measure, line.partition(" ")[0]):  # The second may be a noun.
        if unit and unit_of(f" {unit}") is not None:
            return f" {unit}"
    return ""


def line_after(text: str) -> str:
    """Returns the `plain` rest of a box's line, which continues past the end of display maths."""
    line = _CLOSERS.sub("", text[:100], count=1).partition("\n")[0]
    return plain(f"# {line}")[1:].strip() if line.strip(". ") else ""


def alternatives(before: str, answer: str, after: str, whole: str) -> list[tuple[str, str]] | None:
    """Returns pairs of texts that must be equal for the answer to count, or None if it is denied or one of a list.

    `answer` is the last of the boxes that stand side by side, and `whole` is all of them.
    """
    later = _later_alternatives(whole, after) if after.strip("$. \n") else []
    before, after = before[-_CONTEXT_CHARACTERS:], after[:_CONTEXT_CHARACTERS]
    if later is None or _DENIED.search(before[-24:]):
        return None
    if _LISTED_BEFORE.search(before[-100:]) or _LISTED_AFTER.match(after):
        return None
    found: list[tuple[str, str] | None] = []
    if _HAS_OR.search(before[-80:].lower()):
        found.append(_alternative_before(before, plain(answer), unit_after(after)))
    if _HAS_OR.search(after[:80].lower()):
        found.append(_alternative_after(before, plain(answer), after))
    return [pair for pair in found if pair] + later


def _later_alternatives(answer: str, after: str) -> list[tuple[str, str]] | None:
    """Returns the alternatives in the text that follows, or None if it withdraws the answer and never restates it."""
    answer, text, unit = plain(answer), _flat(after), unit_after(after)
    option = _OPTION.match(answer)
    said = [(match.start(), value) for match in _SAID_AGAIN.finditer(text) if (value := _said(match, answer))][-1:]
    if _WITHDRAWN.search(text, said[0][0] if said else 0):
        return None
    values = [value for _, value in said] + _listed_below(answer, after)
    if option:  # Letters are compared with letters, and values with the option's text.
        letters = {other[1].upper() for value in values if (other := _OPTION.match(value))}
        return [] if letters <= {option[1].upper()} else None
    own = named(answer)[1]
    if quantity(own + unit):
        own += unit
    return [(named(value)[1], own) for value in values if not _OPTION.match(value)]


def _said(match: re.Match[str], answer: str) -> str | None:
    """Returns the value of "The answer is 13" or "No, 13", if it is the same sort of thing as the answer."""
    value = match["value"].strip()
    if _OPTION.match(value):
        return value
    if match["curt"]:
        return value if quantity(value) and " " not in value else None
    if _is_word(answer):
        return value if re.fullmatch(r"yes|no|true|false|[A-Z][a-z]+", value) else None
    parts = segments(value)
    if len(parts) < 3 or parts[0]:
        return None
    return value if quantity(value) else parts[1]


def _listed_below(answer: str, after: str) -> list[str]:
    """Returns the next lines for as long as each holds only another candidate, and not a check or an explanation."""
    rest, *lines = after.split("\n")
    if len(plain(rest).split()) > 2:
        return []
    found = []
    for line in filter(None, (plain(re.sub(r"^\s*(?:[-*\u2022]|\d[.)]) ", "", line)) for line in lines[:8])):
        name, value = named(line)
        if _OPTION.match(answer):
            is_candidate = bool(_OPTION.match(line)) and not _RULED_OUT.search(line)
        elif _NAME_ALONE.fullmatch(answer):
            is_candidate = bool(_NAME_ALONE.fullmatch(line))
        else:
            is_bare = is_mathematics(value) and re.search(r"\d", value) and not RELATION.search(value)
            is_candidate = name in ("", named(answer)[0]) and bool(
                is_bare or (quantity(value) and value.count(" ") < 2)
            )
        if not is_candidate:
            break
        found.append(line)
    return found


def sides_before(before: str) -> tuple[str, ...]:
    """Returns the x and the 2 + 7 of `x = 2 + 7 = \\boxed{9}`, unless the equation starts on an earlier line."""
    text = before[-100:].rstrip("$& \n")
    if not text.endswith("="):
        return ()
    equation = re.split(_EQUATION_STARTS, text[:-1].replace("&", "").rstrip("$ "))[-1]
    sides = split(plain(equation), "=")
    return tuple(sides) if sides[0] and sides[0].count("(") == sides[0].count(")") else ()


def _flat(text: str) -> str:
    """Works like `plain`, but ends each line or display with a full stop, and normalises money and number words."""
    text = re.sub(r"\\\$ ?(\d+(?:,(?:\\!)?\d{3})*(?:\.\d+)?)", r"\1 dollars", text)
    text = _IN_WORDS.sub(lambda word: str(_NUMBERS.index(word[0])), text)
    text = re.sub(r"\\(?:begin|end)\{(?:align|equation)\*?\}|&", " ", text)
    return plain(re.sub(r"(?<=[^\s.,])[ \t]*\n\s*(?=[^\sa-z])|\\\\", ". ", text) + " #")[:-1].strip()


def _alternative_before(before: str, answer: str, unit: str) -> tuple[str, str] | None:
    text = _flat(before).rstrip(". ")
    matches = (_BEFORE.match(text, start.start()) for start in re.finditer(rf"[,.;(] ?|{_OR}", text, re.IGNORECASE))
    link = next(filter(None, matches), None)
    if not link or (link["name"] and len(segments(link["name"])) > 3):
        return None
    if link["comma"] and "." in link["comma"] and not link["link"].lower().startswith("or"):
        return None  # "That leaves 3. Perhaps \boxed{4}" offers one answer.
    left = text[: link.start()].strip()
    if _is_word(answer):
        last = left.rpartition(" ")[2]
        return (last, answer) if re.fullmatch(r"\(?[A-J]\)?", last) or (last.isalpha() and not link["comma"]) else None
    parts = segments(left)
    if len(parts) < 3 or len(parts[-1].split()) > 1:
        return None
    lead = " ".join(parts[-3].split()[-2:])
    if link["comma"] and (is_changed(lead, "") or (len(parts) > 3 and _OPERATOR.fullmatch(parts[-3]))):
        return None  # The last number only ends a calculation in words, as in "25% of 36, or".
    other_value = re.split(r"[.:] ", f"{parts[-2]} {parts[-1]}".strip())[-1]
    name = re.sub(r" ?(?:=|\\in)$", "", link["name"] or "")
    return _pair(other_value, name, answer, unit, link)


def _alternative_after(before: str, answer: str, after: str) -> tuple[str, str] | None:
    link = _AFTER.match(_flat(after).lstrip("} "))
    if not link or not (rest := re.split(r"[.;!?](?: |$)|, (?=[a-z]{2})", link["rest"])[0].strip()):
        return None
    rest = rest[:-1] if rest.count(")") > rest.count("(") and rest.endswith(")") else rest
    if _is_word(answer):
        is_alternative = re.match(r"\(?[A-H]\b(?! [a-z])", rest) or (rest.isalpha() and len(answer) > 1)
        return (rest, answer) if is_alternative else None
    parts = segments(rest)
    if len(parts) < 3 or parts[0]:
        return None
    noun = parts[2].partition(" ")[0]
    other_value = f"{parts[1]} {noun}" if noun and quantity(f"{parts[1]} {noun}") else parts[1].rstrip(",")
    return _pair(other_value, "".join(filter(is_variable, sides_before(before)[-1:])), answer, unit_after(after), link)


def _is_word(answer: str) -> bool:
    return bool(re.fullmatch(r"\( ?[A-J] ?\).*|[A-J]|[A-Za-z][a-z]+", answer))


def _pair(other_value: str, name: str, answer: str, unit: str, link: re.Match[str]) -> tuple[str, str] | None:
    """Returns the two values, or None if they measure different things. The answer is set equal to `name`."""
    sides, own = split(other_value, "="), split(answer, "=")
    name, answer = own[0] if len(own) > 1 else name, own[-1]
    is_unsure = bool(re.search(_UNSURE, link["link"], re.IGNORECASE))
    lefts = [split(one, "=")[0].rpartition(", ")[2] if "=" in one else name for one in other_value.split(" or ")]
    if not is_unsure and all(not same_text(x, name) if name else has_variable(x) and not is_name(x) for x in lefts):
        return None  # These equations are the steps that lead to the answer.
    if len(sides) > 1 and " or " not in other_value:
        other_value = sides[-1]
    elif link.groupdict().get("name") and not is_unsure and (link["comma"] or not is_variable(name)):
        return None  # "two steps after the fourth, or 200 + 2d ="
    if RELATION.search(other_value) and "=" not in other_value:
        return (other_value, answer) if region(other_value) and region(answer) else None
    if quantity(answer + unit):
        answer += unit
    if not is_unsure and _is_conversion(other_value, answer, link):
        return None
    return _in_base_ten(other_value), _in_base_ten(answer)


def _is_conversion(other_value: str, answer: str, link: re.Match[str]) -> bool:
    """Returns whether the answer converts the other value by a step that the two texts alone cannot verify."""
    if any("\\pi" in one and "circ" in other for one, other in ((other_value, answer), (answer, other_value))):
        return True
    value, wanted = quantity(other_value), quantity(answer)
    if not value or not wanted:
        is_step = link.re is _BEFORE and link["comma"]  # "the area is s^2, or 9", but not "9 or 13x"
        return bool(wanted and is_step) and has_variable(other_value) and " or " not in other_value
    if _ROUNDED.search(link["link"]) and (value.value == round(wanted.value) or wanted.value == round(value.value)):
        return True
    if value.unit.powers and value.unit.powers == wanted.unit.powers:
        return False
    noun, own_noun = (re.findall(r" ([a-z]{3,}?)s?$", text) for text in (other_value, answer))
    return bool(link["comma"] and noun and noun != own_noun and own_noun)  # "2 boxes, or 24 eggs"


def _in_base_ten(text: str) -> str:
    if numeral := re.fullmatch(r"([\dA-F]{1,99})_\{?(\d\d?)\}?", text):
        with suppress(ValueError):  # A digit may be too large for the base.
            return str(int(numeral[1], int(numeral[2])))
    return text
