"""Detects hedging: text around the marked answer that denies it, or offers another.

A value is an alternative if "or" sets it next to the answer, if it stands alone on the next line, or if a later
sentence calls it the answer. The answer counts if every alternative equals it, as in "3/4, or \\boxed{0.75}".
"""

import re
from collections.abc import Iterator

from megatron_dgpo.rewards.grader.compare import Comparison
from megatron_dgpo.rewards.grader.extract import FinalAnswer, joined
from megatron_dgpo.rewards.grader.notation import RELATION, is_name, named, region, split, variables
from megatron_dgpo.rewards.grader.numbers import plain, quantity
from megatron_dgpo.rewards.grader.sentences import OR, UNSURE, is_changed, segments

# Filler words may stand between the "or" and the value.
_LINK = (
    rf"(?P<link>(?:{OR})(?:[ ,:(*]|\.(?= )|\b(?:{UNSURE}|or|even|else|rather|also|just|simply|probably|it's|it|is"
    r"|the|answer|option|equivalently|about|approximately|roughly)\b|\\approx)*+)"
)
# These match the text just before an answer (", or maybe x =") and just after it (" cm, or about 4").
_BEFORE = re.compile(rf"(?P<comma>[,;] ?|\. ?(?=or))?\(?(?<!\. ){_LINK}(?P<name>[^=:]{{1,40}}(?:=|\\in))? ?$", re.I)
_AFTER = re.compile(
    rf"(?:%|\^\{{?\\circ\}}?|(?: ?[A-Za-z/]+\b){{0,2}}?)(?P<comma> ?[,.;])?[ (*]*(?:(?:but|though|it) )*{_LINK}", re.I
)
_NUMBERS = "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen".split()  # noqa: SIM905
_IN_WORDS = re.compile(rf"(?<= )(?:{'|'.join(_NUMBERS)})(?=,? or |[.)]? *$)")
# These find "not \boxed{4}", "Answer: 3, 5, \boxed{4}" and "\boxed{4}, 3, 5".
_LISTED_AFTER = re.compile(r"(?:[ $]*(?:[,;]|,? and)[ $]*-?\d+)+[ $.]*(?:\n|$)")
_LISTED_BEFORE = re.compile(r"[:\uff1a][\s$*]*(?:-?\d+[\s$]*[,;][\s$]*)+$")
_DENIED = re.compile(
    r"(?i)(?:(?:\bnot|n't|\bcannot|\bnever)(?: be| equal(?: to)?)?|rather than|instead of|wrong answer is"
    r"|\\neq?|\u2260| !=)(?:[ $*:}]|\\[(\[]|[a-z] ?=)*$"
)
_WITHDRAWN = re.compile(
    r"(?i)(?:^\W*(?:\w+ )?|(?<!if )(?<!whether )\b(?:that|this|(?:the|this|that|my) (?:answer|result)) ?)"
    r"(?:(?:is|was|'s|seems|must be|would be) (?:\w+ly )?(?:wrong|incorrect|a mistake|an error)\b"
    r"|(?:(?:is|was|'s) ?(?:not|n't)|can't be|cannot be) (?:right(?![ -](?:angle|tri))|correct|the (?:\w+ )?answer)\b)"
    r"|(?<!if )(?<!whether )\bI (?:made a mistake|made an error|was wrong)|\bscratch that|^\W*(?:wrong|incorrect)[.!)]"
)
_SAID_AGAIN = re.compile(
    r"(?i)\b(?:answer (?:is|should be)(?: actually)?:?|(?:wait|actually|no|sorry|oops|correction)"
    r"(?:[,:]? (?:it is|it's|it should be|I mean|make that)|[,:](?= (?:-?[\d./]+|\(?[A-J]\)?)[.!]?(?:$| [A-Z])))) "
)
_OPTION = re.compile(r"(?:Option |Choice )?\(? ?([A-J]|[a-e](?=\)(?: \w|$)|$))(?: ?\)|[.:] |$)")
_RULED_OUT = re.compile(r"(?:\b(?:is|are|does) not|n't) \w|\b(?:wrong|incorrect|is false)\b", re.IGNORECASE)
_WORD = re.compile(
    r"(?!Done|Thanks|Explanation|Solution|Reason|Proof|correct)(?:[a-z]{2,}|[A-Z][a-z]+(?: [A-Z][a-z]+)?)"
)


def is_hedged(how: Comparison, found: FinalAnswer) -> bool:
    before, after = found.before, found.after
    if _DENIED.search(before[-24:]) or _LISTED_BEFORE.search(before[-100:]) or _LISTED_AFTER.match(after):
        return True
    if not after.strip("$. \n") and not re.search(OR, before[-80:].lower()):
        return False
    answer, text = plain(joined(found.parts)), _flat(after)
    said = [(one.end(), value) for one in _SAID_AGAIN.finditer(text) if (value := _first(text[one.end() :], answer))]
    if _WITHDRAWN.search(text, said[-1][0] if said else 0):
        return True
    own = named(answer)[1]
    own += found.unit if quantity(own + found.unit) else ""
    others = [*(value for _, value in said[-1:]), *_below(after, answer), *_beside(found, text, own)]
    if option := _OPTION.match(answer):
        return any(other[1].upper() != option[1].upper() for other in map(_OPTION.match, others) if other)
    return not all(how.by_value(named(other)[1], own, roughly=True) for other in others)


def _first(text: str, answer: str) -> str:
    """Returns the start of the text if it is the same sort of thing as the answer: an option, a word or a value."""
    text = re.split(r"[.;!?](?: |$)|, (?!and )(?=[a-z]{2})", text[:200])[0].strip()
    text = text[:-1] if text.count(")") > text.count("(") and len(text) > 2 and text.endswith(")") else text
    if _OPTION.match(answer) or _WORD.fullmatch(answer):
        return text if (_OPTION.match if _OPTION.match(answer) else _WORD.fullmatch)(text) else ""
    words, value, later, *_ = *segments(text), "", ""
    counted = f"{value} {later.partition(' ')[0]}"
    return "" if words or _OPTION.match(text) else counted if later and quantity(counted) else value.rstrip(",")


def _below(after: str, answer: str) -> Iterator[str]:
    """Yields the next lines for as long as each holds only another candidate, and not a check or an explanation."""
    rest, *lines = after.split("\n")
    for line in filter(None, (plain(re.sub(r"^\s*(?:[-*\u2022]|\d[.)]) ", "", line)) for line in lines[:8])):
        name, value = named(line)
        is_value = name in ("", named(answer)[0]) and re.fullmatch(r"\W*\d.*|\\.*\d.*|[A-Za-z ]+", value)
        is_candidate = is_value and not RELATION.search(value) and _first(value, answer) == value
        is_option = _OPTION.match(answer) and _OPTION.match(line) and not _RULED_OUT.search(line)
        if len(plain(rest).split()) > 2 or not (is_option or is_candidate):
            return
        yield line


def _beside(found: FinalAnswer, after: str, answer: str) -> Iterator[str]:
    """Yields the values that "or" sets next to the answer, unless they are steps that lead to it."""
    name = [*split(plain(found.parts[-1]), "=")[:-1], *found.sides[-1:], ""][0]
    if link := _AFTER.match(after := after.lstrip("} ")):
        yield from _alternatives(_first(after[link.end() :], answer), link, name, answer)
    before = _flat(found.before[-200:]).rstrip(". ") if len(found.parts) == 1 else ""
    if not (link := _BEFORE.search(before)) or len(segments(link["name"] or "")) > 3:
        return
    name = re.sub(r" ?(?:=|\\in)$", "", link["name"] or name)
    *_, earlier, lead, value, noun = "", "", "", *segments(before[: link.start()])
    if _OPTION.match(answer) or _WORD.fullmatch(answer):
        yield from filter(None, [_first(noun.rpartition(" ")[2] if noun and not link["comma"] else value, answer)])
        return
    is_operand = earlier and re.fullmatch(r"(?:\w+ )?(?:of|by|from|to|at|in|for)", lead)
    is_calculated = is_operand or is_changed(" ".join(lead.split()[-2:]), "")
    if " " not in noun and not (link["comma"] and is_calculated):  # "25% of 36, or" ends a calculation in words.
        yield from _alternatives(re.split(r"[.:] ", f"{value} {noun}".strip())[-1], link, name, answer)


def _alternatives(text: str, link: re.Match[str], name: str, answer: str) -> Iterator[str]:
    """Yields the values of `text`, apart from the equations and conversions that lead to `name = answer`."""
    for one in [text] if region(text) else filter(None, split(text, " or ")):
        *sides, value = split(one, "=")
        if left := "".join(sides[:1]).rpartition(", ")[2]:
            is_step = left != name if name else bool(variables(left)) and not is_name(left)
        else:
            is_step = bool(name and (link["comma"] or not is_name(name)))
        is_offered = re.search(UNSURE, link["link"].lower()) or not (is_step or _is_conversion(value, link, answer))
        if is_offered and (not RELATION.search(value) or (region(value) and region(answer))):
            yield value


def _is_conversion(value: str, link: re.Match[str], answer: str) -> bool:
    """Returns whether the answer follows from the value by a step that the two texts alone cannot verify."""
    other, own = quantity(value), quantity(answer)
    if not other or not own:
        is_formula = own and link["comma"] and link.re is _BEFORE and variables(value)  # "The area is s^2, or 9."
        return bool(is_formula or re.search(r"\\pi.*circ|circ.*\\pi|\d_", value + answer))
    is_rounded = round(other.value) == own.value or round(own.value) == other.value
    counts_others = link["comma"] and own.unit.words and other.unit.words - own.unit.words  # "2 boxes, or 24 eggs"
    return bool(counts_others or (is_rounded and re.search("about|approx|roughly", link["link"])))


def _flat(text: str) -> str:
    """Works like `plain`, but ends each line or display with a full stop, and normalises money and number words."""
    text = re.sub(r"\\\$ ?(\d+(?:,(?:\\!)?\d{3})*(?:\.\d+)?)", r"\1 dollars", text)
    text = _IN_WORDS.sub(lambda word: str(_NUMBERS.index(word[0])), text)
    text = re.sub(r"\\(?:begin|end)\{(?:align|equation)\*?\}|&", " ", text)
    return plain(re.sub(r"(?<=[^\s.,])[ \t]*\n\s*(?=[^\sa-z])|\\\\", ". ", text) + " #")[:-1].strip()
