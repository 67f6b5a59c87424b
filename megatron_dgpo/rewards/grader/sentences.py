"""Finds the value in a `plain` sentence, and checks that the words around it do not change or deny it."""

import re
from itertools import groupby

from megatron_dgpo.rewards.grader.notation import FUNCTIONS, is_balanced, is_variable
from megatron_dgpo.rewards.grader.units import CHANGES_VALUE, COUNTS, DOUBT, measures

UNSURE = r"maybe|perhaps|possibly|alternatively|(?:could|might|may)(?: also| well)? be"
OR = rf"\b(?:or|{UNSURE})\b|\u6216\u8005?"
_PROSE = re.compile(rf"(?<![\\A-Za-z{{}}\d])(?!{FUNCTIONS})(?=[A-Za-z]*[aeiou])[A-Za-z]{{3,}}")
# Two letters are a product unless they spell one of these.
_SHORT = "am|an|as|at|be|by|do|go|he|if|in|is|it|me|my|no|of|on|or|so|to|up|us|we"
_WORD = re.compile(
    rf"\(?(?!(?:{FUNCTIONS}|[xyz]+|abc|[^aeiouyAEIOU\W]+)\b)(?:[A-Za-z][a-z'\u2019-]{{2,}}|(?i:{_SHORT}))\)?[.,:;!]?"
)
_OPENING = re.compile(r"(?i)^(?:(?:so|thus|therefore|hence),? )?(?:the |my )?(?:final |correct )?answer is:? ")
_SIGN_OFF = re.compile(r"[.!]? I hope (?:it is|it's|this is) correct$")
_OPERATES = re.compile(
    r"(?i)\b(?:(?:square|cube|reciprocal|inverse|opposite|multiple|factor|divisor|power|sine|cosine|logarithm)s? of"
    r"|double|triple|up to|nearly|almost|exceeds|after|before)$"
)
_COPULA = re.compile(r"\b(?:is|are|was|were|be|equals|equal to):?$")
_REPLY = re.compile(r"(yes|no|true|false)(?:[,.!:;]| [-\u2014]) (?!(?:yes|no|true|false|and|\W)+$)(\S+ .+)", re.I)
_UNSURE = rf"\b(?:or|but|however|if|unless|probably|may|might|could|wait|actually|sure|know|depends|{UNSURE})\b"
_AFFIRMS = rf"{_UNSURE}|\byes\b|(?<!not )(?<!n't )\b(?:true|correct)\b"
_DENIES = rf"{_UNSURE}|\b(?:false|wrong|incorrect|no(?! [a-z]))\b|^[^,.]{{0,20}}(?:\bnot|n't|cannot|never)\b"


def is_mathematics(text: str) -> bool:
    """Returns whether the text has no prose and balanced braces. Otherwise a part of it could pass for the whole."""
    return is_balanced(text) and all(list(word) == sorted(word) for word in _PROSE.findall(text))  # abc is no word.


def without_boilerplate(text: str) -> str:
    """Removes "The final answer is" and "I hope it is correct", which Minerva's prompt teaches."""
    return _SIGN_OFF.sub("", _OPENING.sub("", text)).rstrip(". ")


def segments(text: str) -> list[str]:
    """Splits text into alternating segments of words and mathematics. The first and last are words, or empty.

    A value keeps its unit of measure, and values that "and" or "or" join stay together.
    """
    tokens = text.split()
    is_word = [bool(_WORD.fullmatch(token)) for token in tokens]
    for at, token in enumerate(tokens):
        after_value = at > 0 and not is_word[at - 1] and tokens[at - 1][-1] not in ".:"
        before_word = at + 1 < len(tokens) and is_word[at + 1]
        if token in ("a", "A", "I") and before_word and not re.match(r"(?:is|or|and|equals)\b", tokens[at + 1]):
            is_word[at] = True
        elif after_value and token in ("or", "and") and at + 1 < len(tokens):
            is_word[at] = before_word
        elif after_value and token != "in" and measures(token.rstrip(".,")) and tokens[at - 1][-1] != ",":
            is_word[at] = False
    runs = [" ".join(tokens[at] for at in run) for _, run in groupby(range(len(tokens)), is_word.__getitem__)]
    runs = runs if any(is_word[:1]) else ["", *runs]
    return runs if len(runs) % 2 else [*runs, ""]


def stated_value(text: str) -> str | None:
    """Returns the one value of a sentence like "The sum is 42. I hope this helps!", if no word changes or doubts it."""
    parts, name = segments(text), ""
    if len(parts) == 5 and is_variable(parts[1]) and _COPULA.search(parts[2]):  # "The value of n is 12"
        name, parts = f"{parts[1]} = ", [f"{parts[0]} {parts[2]}", *parts[3:]]
    before, value, after = parts if len(parts) == 3 and len(text.split()) > 2 else ("", "", "")
    if not before + after or DOUBT.search(f"{before} {after}") or is_changed(before, after):
        return None
    return name + value.rstrip(".,")


def stated_reply(text: str) -> str | None:
    """Returns the "Yes" of "Yes, it is", unless what follows is uncertain or says the opposite."""
    match = _REPLY.fullmatch(text)
    opposite = _DENIES if text.lower().startswith(("yes", "true")) else _AFFIRMS
    return match[1] if match and not re.search(opposite, match[2].lower()) else None


def is_changed(before: str, after: str) -> bool:
    """Returns whether the words around a value change it. Words before an "is" only name what the value measures."""
    after = COUNTS.sub("", after)
    subject = _COPULA.search(before) and not re.search(r"\b(?:twice|half|negative|minus|plus|times)\b", before.lower())
    return bool(CHANGES_VALUE.search(after if subject else f"{before} {after}") or _OPERATES.search(before))
