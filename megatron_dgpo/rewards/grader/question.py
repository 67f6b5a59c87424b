"""Reads from a question what it demands of the answer's order and form."""

import re
from dataclasses import dataclass
from functools import cached_property

from megatron_dgpo.rewards.grader.notation import split, variables
from megatron_dgpo.rewards.grader.numbers import plain
from megatron_dgpo.rewards.grader.sentences import segments
from megatron_dgpo.rewards.grader.units import Unit, measures, unit_of

_MATHS = re.compile(r"(?s)\$\$([^$]+)\$\$|(?<!\\)\$([^$]*[^$\\])\$(?!\d)|\\\((.{1,999}?)\\\)|\\\[(.{1,999}?)\\\]")
# This is a letter that stands alone, and is neither a word nor the label of an option.
_LETTER = re.compile(r"(?<![\w(\\'])(?![aAI] (?!and|by|or|is)[a-z]{2}|[A-J]\.)[A-Za-z](?![\w):'])")
_UNKNOWN = re.compile(r"(?i:solve for|find|what is|compute)(?: the value of)? \$?([A-Za-z])\$?(?: if| ?[.?:,])")
_ASK = r"\b(?:find|list|give|enter|determine|compute|name|identify|select|choose|state|what(?: are)?|which)"
_AS = r"\b(?:as|to|into|in|give) (?:an? |the nearest )?(?:(?!the |or )[a-z]+ ){0,2}%s(?![^.]*\b(?:or|if)\b)"
_DEMANDS = {
    "order": r"\bin (?:(?!any |some |either )\w+ ){0,2}order\b(?! to)|\bsort|arrange\b|scending|creasing sequence"
    r"|(?:least|small|great|large|low|high|big)(?:est)? to|(?:small|larg)e(?:r|st) \w* ?first|\u6392[\u5217\u5e8f]"
    rf"|{_ASK}[^.?]{{0,200}}(?:respectively|values of \W?[a-z]\W?(?:,| and) \W?[a-z]\W)|revers|scrambl|anagram|letters",
    "all": rf"{_ASK}(?: \w+)? (?:all|every)\b|any order|order (?:is irrelevant|does)|\bwhich (?:of|\w{{3,}}s)\b"
    rf"|{_ASK} (?:(?!of |and |first |next )[\w$-]+ ){{0,3}}(?:solution(?:\(?s| set)|roots|zeroe?s|\w*value\(?s|points"
    r"|numbers|intercepts|asymptotes|divisors|factors)\b(?! \W?\d)|\u89e3\u65b9\u7a0b|\u6240\u6709"
    r"|\bsolve\b(?![^.:$]{0,30}(?:problem|question|task|puzzle|system))(?=[^=]*=(?:[^=]|(?<=[<>])=)*$)",
    "points": r"\bsolve\b(?![^.:$]{0,30}(?:problem|question|task|puzzle))|intersect|pairs|triples",
    "factors": r"(?<!\ba )(?<!ing )(?<!the )(?<!common )(?<!scale )\bfactor\b(?! of)|factor(?:i[sz]|ed|ing)"
    r"|product of (?:\w+ )?(?:prime|linear|factors)|\u56e0\u5f0f",
    "expansion": r"expan[ds]|multiply|(?:product|square) of (?![a-z]{2})|distribut(?:e\b|ive)|standard form|展开",
    "simplest": r"simpl(?:if|est)|reduce|lowest terms|rationali|common fraction|root of|scientific not|\u5316\u7b80",
    "rational denominator": r"rationali[sz]|rational denominator|simplest radical|\u6709\u7406\u5316",
    "rewriting": r"simplif|rationali|write|express|convert|evaluate|compute|calculate|reduce|expand|divide|multiply"
    r"|exponent|decimal|value of \W*\d|what is \W*[\d\\]|\u5316\u7b80|\u8ba1\u7b97|^(?:\\[a-z]+\b|\b[a-z]\b|[^a-z])+$",
    "form": r"\bin \S+(?: \S+)? form\b|the form [^.:]{0,20}=|(?:partial|single) (?:fraction|log)|complet\w+ the square",
    "notation": r"interval notation|as an (?:interval|inequality)|set.builder",
    "constant": r"integra[lt]|\\int|antiderivative|general solution|differential",
    "unit": r"convert|change|how many", "dimensions": r"dimension", "scientific": r"scientific not|standard form",
    "decimal": _AS % "decimal" + "|standard (?:form|notation)", "fraction": _AS % "fraction", "mixed": _AS % "mixed",
    "percent": _AS % "percent" + "|what percent",
}  # fmt: skip


def is_code(answer: str, question: str) -> bool:
    """Returns whether an answer's leading zeros are bits. In 025 they are only padding."""
    return bool(re.fullmatch("0[01]+", answer) and re.search(r"\bbits?\b|binary", question, re.IGNORECASE))


@dataclass(frozen=True)
class Question:
    text: str = ""

    def asks_for(self, demand: str) -> bool:
        return bool(re.search(_DEMANDS[demand], self.text, re.IGNORECASE))

    @cached_property
    def formulas(self) -> list[str]:
        """Holds the question's mathematics in `plain` form, and each side of its equations."""
        found = [plain("".join(groups)) for groups in _MATHS.findall(self.text)]
        found += segments(plain(re.sub(r"\?|\n", " and then ", _MATHS.sub("\n", self.text))))[1::2]
        parts = (part.strip(" .,;:=") for one in found for part in (one, *split(one, "=|, ")))
        return list(dict.fromkeys(filter(None, parts)))

    @cached_property
    def variables(self) -> set[str]:
        """Holds the letters that the question uses as variables."""
        formulas = (one for one in self.formulas if re.search(r"[+*/^=\\]| - ", one))
        return variables(" ".join(formulas)) | set(_LETTER.findall(self.text))

    @property
    def unknown(self) -> str:
        """Returns the x of "Find x.", or an empty text if the question asks for anything but one variable."""
        asked = set(_UNKNOWN.findall(self.text))
        return asked.pop() if len(asked) == 1 else ""

    @property
    def unit(self) -> Unit:
        """Returns the unit of measure of "How many minutes", or no unit."""
        words = re.findall(r"how many (?:more )?(\w+)", self.text, re.IGNORECASE)[-1:]
        return (measures("".join(words)) and unit_of(f" {words[0]}")) or Unit()
