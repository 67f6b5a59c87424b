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
_AS = r"\b(?:as|to|into|in) (?:an? |the nearest )?(?:(?!the )[a-z]+ ){0,2}"
_DEMANDS = {
    "order": r"(?<!any )(?<!some )\border\b(?! to| of| doesn| does not| is not)|\bsort|\barrange\b|\brank\b|of each"
    r"|(?:least|smallest|greatest|largest|lowest|highest) to|(?:small|larg)e(?:r|st) \w* ?first|\u6392[\u5217\u5e8f]"
    r"|\b(?:find|determine|what|list|give|write|compute|solve)\b[^.?]{0,200}(?:respectively|\b(?:first|next|last) "
    r"\W*(?:\d|two|three|four|five)|(?:(?<=find)| for| values? of| are) \W?[a-z]\W?(?:,| and) \W?[a-z]\W)",
    "all": r"\b(?:find|list|give|enter|determine|compute|name|identify|select|choose|state|are)(?: \w+)? all\b"
    r"|\b(?:solutions|solution set|roots|zeroe?s|eigenvalues|intercepts|asymptotes|divisors|factors|any order)\b"
    r"|solution\(s\)|(?:possible|critical|which|what|the) (?:\w+ )?(?:value\(?s|points|numbers)\b|\u6240\u6709"
    r"|\bwhich (?:of|\w{3,}s)\b|\bsolve\b(?![^.:$]{0,30}(?:problem|question|task|puzzle|system))(?=[^=]{0,300}=)",
    "factors": r"(?:^|[.:?)] |\n|\b(?:and|to|then|completely|fully|please) )factor\b|factor(?:i[sz]|ed|ing)"
    r"|product of (?:\w+ )?(?:prime|linear|factors)|\u56e0\u5f0f",
    "expansion": r"expand|expansion|multiply|distribut|standard form|\u5c55\u5f00",
    "lowest terms": r"simplif|simplest|reduce|lowest terms|rationali[sz]|common fraction|scientific|\u5316\u7b80",
    "rational denominator": r"rationali[sz]|rational denominator|simplest radical|\u6709\u7406\u5316",
    "form": r"\bin \S+(?: \S+)? form\b|the form [^.:]{0,20}=",
    "notation": r"interval notation|as an (?:interval|inequality)|set.builder",
    "unit": r"convert",
    "dimensions": r"dimension",
    "constant": r"integra[lt]|\\int|antiderivative|general solution|differential",
    "decimal": rf"{_AS}decimal|standard (?:form|notation)",
    **{form: _AS + form for form in ("fraction", "mixed")},
    "percent": rf"{_AS}percent|what percent",
    "scientific": r"scientific|standard form",
}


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
        """Holds the letters that the question uses as variables. A letter that stands alone in prose is not one."""
        marked = [plain("".join(groups)) for groups in _MATHS.findall(self.text)]
        return variables(" ".join([*marked, *(one for one in self.formulas if re.search(r"[+*/^=]| - ", one))]))

    @property
    def unknown(self) -> str:
        """Returns the x of "Find x.", or an empty text if the question asks for anything but one variable."""
        asked = set(_UNKNOWN.findall(self.text))
        return asked.pop() if len(asked) == 1 else ""
