"""Decides which multiple-choice option a `plain` answer picks, by its letter, its text or both."""

import re
from collections.abc import Sequence
from string import ascii_uppercase

from megatron_dgpo.rewards.grader.compare import Comparison, plainly_same
from megatron_dgpo.rewards.grader.numbers import plain_with_units
from megatron_dgpo.rewards.grader.sentences import is_mathematics, without_boilerplate
from megatron_dgpo.rewards.grader.texts import same_text
from megatron_dgpo.rewards.grader.units import DOUBT

_LEAD = re.compile(r"(?i)^((the )?(correct |right |best )?(option|choice|letter|answer)( is)?:? |\u9009\u9879? ?)+")
# A letter with nothing to set it off may be an article or a variable: "A cat", "B + 1".
_LETTER = re.compile(
    r"(?:[(\[] ?(?P<enclosed>[A-Za-z]) ?[)\]][.:,]?"
    r"|(?P<bare>[A-Za-z])(?: ?\)[.:]?| ?[.:](?= |\w\w)|$|(?= \()| [-\u2014](?= )|,?(?= (?:is|because|since|which) )))"
    r"\** ?(?P<text>.*)"
)
_TAKEN_BACK = re.compile(
    r"[,(]? ?(?:or|and|nor|maybe|perhaps|possibly)\b|is(?:n't| not| wrong| incorrect| false)|[/^=&]|\+ "
)
_WORD = re.compile(r"-?\d+(?:\.\d+)?|\w+")
_REASON = re.compile(r"[,.;(]? ?\b(?:because|since|which|is (?:the )?(?:correct|right|best|answer))\b")
# In an option's text a capital is often not a choice ("12 C", "vitamin A"). It counts only if set off or listed.
_OTHER_LETTER = re.compile(
    r"(?<![\w\\])\(([A-Ja-e])\)|(?<![\w(\\\u00b0])([A-J])\)"  # (C) or C)
    r"|(?<![\w(] )(?<![\w(])([A-J])[.:] | ([A-J])\. \S"  # C. Rome
    r"|(?:^|[,;/.] ?|\b(?i:or|and|maybe|perhaps|possibly|also|actually|rather|be|option|choice) )"  # or C,
    r"([A-H])(?![\w'^(-])(?! (?!or|and|is)[a-z])"  # but not the article of "A cat"
)


def expected_letter(expected: str, choices: Sequence[str]) -> tuple[str, dict[str, str]] | None:
    """If the expected answer is a choice, returns its letter and the option texts that are known."""
    if match := re.fullmatch(r"\(? ?([A-Za-z]) ?\)?", expected):
        options = dict(zip(ascii_uppercase, (plain_with_units(str(choice)) for choice in choices), strict=False))
        return (match[1].upper(), options) if options or match[1] in "ABCDEFGHIJ" or ")" in expected else None
    match = re.fullmatch(r"\(?([A-J])\) (.+)", expected)
    return (match[1], {match[1]: match[2]}) if match and _is_one_option(match[2], match[1]) else None


def unlabelled(given: str) -> str:
    """Returns the 12 of "(B) 12", for use when the expected answer is an option's text rather than its letter."""
    match = re.fullmatch(r"(?:\( ?([A-J]) ?\) ?|([A-J])[.)] )(.+)", given)
    return match[3] if match and _is_one_option(match[3], match[1] or match[2]) else given


def picks(how: Comparison, given: str, letter: str, options: dict[str, str]) -> bool:
    whole, given = given, _LEAD.sub("", without_boilerplate(given))
    match = _LETTER.fullmatch(given)
    found, text = ((match["enclosed"] or match["bare"]).upper(), match["text"]) if match else ("", given)
    if found and not text and (found == letter or found in options):  # An option's text may be a letter too.
        return found == letter
    if spelling := _spelling(whole, options) or _spelling(given, options):  # The text outranks a letter: "E. coli".
        return letter in spelling
    if not match:
        # The letter may be set off by nothing but its type face, or follow the text.
        labelled = re.fullmatch(rf"{letter},? (.+)|(.+) \((?i:option |choice )?{letter}\)", given)
        if labelled and letter in _spelling(labelled[1] or labelled[2], options):
            return True
        others = set(options.values()) - {options.get(letter)}  # A bare 12 picks neither 12 m nor 12 cm.
        return not any(plainly_same(given, other) for other in others) and how.same(given, options.get(letter, ""))
    if found != letter:
        return False
    text = text[1:-1].strip() if re.fullmatch(r"\([^()]*\)", text) and not _spelling(text, options) else text
    if spelling := _spelling(text, options):
        return letter in spelling
    if letter in options and options[letter] and text.startswith(options[letter] + ". "):  # A reason follows.
        return _is_one_option(text[len(options[letter]) :], letter)
    if not _is_one_option(text, letter):
        return False
    text, own = _REASON.split(text)[0].strip(), options.get(letter)
    return own is None or not text or _paraphrases(text, letter, options) or how.by_value(text, own)


def _spelling(text: str, options: dict[str, str]) -> list[str]:
    """Returns the letters of the options that match `text`. Case matters only if it tells two options apart."""
    exact = [letter for letter, option in options.items() if option == text]
    return exact or [letter for letter, option in options.items() if text and same_text(text, option)]


def _is_one_option(text: str, letter: str) -> bool:
    """Returns whether the text after a letter neither takes it back nor names another."""
    named = {"".join(groups).upper() for groups in _OTHER_LETTER.findall(text)}
    is_option = re.fullmatch(r"(?i:both) \(?[A-J]\)? and \(?[A-J]\)?(?: are \w+)?", text) and letter not in text[4:]
    return not _TAKEN_BACK.match(text) and (named <= {letter} or bool(is_option))


def _paraphrases(text: str, letter: str, options: dict[str, str]) -> bool:
    """Returns whether the words after the letter shorten or rephrase its option, and borrow from no other option."""
    words = {key: set(_WORD.findall(one.casefold())) for key, one in (options | {"": text}).items()}
    said, own = words.pop(""), words.pop(letter)
    is_changed = any(DOUBT.fullmatch(word) or word[-1].isdigit() for word in said - own)
    borrows = any(len(said & other) >= len(said & own) or (other - own and other <= said) for other in words.values())
    if is_changed or borrows or (is_mathematics(options[letter]) and is_mathematics(text)):
        return False
    return bool(own) and (own <= said or len(said & own) > 2 * len(said - own))
