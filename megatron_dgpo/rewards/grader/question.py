"""Reads from a question what it demands of the answer's order and form."""

import re
from dataclasses import dataclass
from functools import cached_property

from megatron_dgpo.rewards.grader.notation import split, variables
from megatron_dgpo.rewards.grader.numbers import plain
from megatron_dgpo.rewards.grader.sentences import segments

_MATHS = re.compile(
    r"\$\$([^$]+)\$\$|(?<!\\)\$([^$]*[^$\\])\$(?!\d)|\\\((.{1,999}?)\\\)|\\\[(.{1,999}?)\\\]", re.DOTALL
)
_UNKNOWN = re.compile(r"(?i:solve for|find|what is|compute|determine)(?: the value of)? \$?([A-Za-z])\$?\s*[.?:,]")
_AS = r"\b(?:as|to|into|in|use|using) (?:an?|the|\w+ \w+) ?(?:\w+ ){0,2}"
_DEMANDS = {
    "order": r"(?<!any )(?<!the )\border(?! to| of| doesn| does not| is not)|in the order|\bsort|\barrange\b|\brank\b"
    r"|(?:least|smallest|greatest|largest|lowest|highest) to|respectively|(?:small|larg)e(?:r|st) \w* ?first"
    r"|\b(?:first|next|last) (?:two|three|four|five|six|\W*\d)|(?:find|for|values? of|are) \W*[a-z]\W*(?:,| and) \W*[a-z]\b"
    r"|\u6392[\u5217\u5e8f]|\u5206\u522b|\u4f9d\u6b21",
    "all": r"\b(?:find|list|give|enter|determine|compute|name|identify|select|choose|state|are)(?: \w+)? (?:all|every)\b"
    r"|\b(?:solutions|solution set|roots|zeroe?s|eigenvalues|intercepts|asymptotes|divisors|factors|any order)\b"
    r"|solution\(s\)|(?:possible|critical|which|what|the) (?:\w+ )?(?:value\(?s|points|numbers)\b|\bwhich (?:of|\w+s)\b"
    r"|\bsolve\b(?![^.:$]{0,30}(?:problem|question|task|puzzle|system))(?=[^=]{0,300}=)"
    r"|\u6240\u6709|\u65b9\u7a0b|\u7684[\u6839\u89e3]",
    "factors": r"(?:^|[.:?)] |\n|\b(?:and|to|then|completely|fully|please) )factor\b|factor(?:i[sz]|ed|ing)"
    r"|product of (?:\w+ )?(?:prime|linear|factors)|\u56e0\u5f0f",
    "expansion": r"expand|expansion|multiply|distribut|standard form|\u5c55\u5f00",
    "lowest terms": r"simplif|simplest|reduce|lowest terms|rationali[sz]|common fraction|scientific|\u5316\u7b80",
    "rational denominator": r"rationali[sz]|rational denominator|simplest radical|\u6709\u7406\u5316",
    "form": r"\bform\b",
    "dimensions": r"dimension",
    "constant": r"integra|\\int|antiderivative|general solution|differential",
    "bits": r"\bbits?\b|binary",
    "decimal": rf"{_AS}decimal|in decimal|standard (?:form|notation)",
    "fraction": rf"{_AS}fraction",
    "mixed": rf"{_AS}mixed",
    "percent": rf"{_AS}percent|what percent",
    "scientific": r"scientific|standard form",
}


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
        whole = [one.strip(" .,;:=") for one in found]
        return list(dict.fromkeys(part for one in whole for part in (one, *split(one, "=")) if part))

    @cached_property
    def variables(self) -> set[str]:
        """Holds the letters that the question uses as variables. A letter that stands alone in prose is not one."""
        marked = [plain("".join(groups)) for groups in _MATHS.findall(self.text)]
        return variables(" ".join([*marked, *(one for one in self.formulas if re.search(r"[+*/^=]| - ", one))]))

    @property
    def unknown(self) -> str:
        """Returns the x of "Find x.", or an empty text if the question asks for anything but one variable."""
        asked = set(_UNKNOWN.findall(self.text))
        return asked.pop() if len(asked) == 1 else ""
