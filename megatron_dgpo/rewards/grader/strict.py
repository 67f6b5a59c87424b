"""Reproduces DAPO's grader, which compares texts in Minerva's normal form (Lewkowycz et al., 2022).

Its quirks keep scores comparable: it reads only the last 300 characters, keeps Markdown, and tells 25.0 from 25.
"""

import re

_LINE = re.compile(r"answer\s*:\s*(.+)", re.IGNORECASE)
_UNITS = (
    "square|ways|integers|dollars|mph|inches|hours|km|units|sue|points|feet|minutes|digits|cents|degrees|cm|gm|pounds"
    "|meters|meals|edges|students|childrentickets|multiples"
)
# These substitutions are applied in order.
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"an? ", ""),
        (r"\.(?=\$)", ""),
        (r"\\[$ ]| ", ""),
        (r"mbox", "text"),
        (r",?\\text\{and\}", ","),
        (_UNITS, ""),
        (r"\\text\{m?\}\^[23]|\\text\{[ms.]?\}", ""),
        (r'\\l?dots|\\mathrm\{th\}|\^\\circ|\^\{\\circ\}|\\;|,\\!|\{,\}|"', ""),
        (r"^[^$]*\$([^$]*)\$.*", r"\1"),
        (r"\\text\{([^}]*)\}", r"\1"),
        (r"\\textbf\{([^}]*)\}", r"\1"),
        (r"\\overline\{([^}]*)\}", r"\1"),
        (r"\\boxed\{(.*)\}", r"\1"),
        (r"frac([^{])(.)", r"frac{\1}{\2}"),
        (r"sqrt([^{])", r"sqrt{\1}"),
        (r"\$", ""),
    )
]


def strict_answer(response: str) -> str | None:
    lines = _LINE.findall(response[-300:])
    return normal_form(lines[-1]) if lines else None


def normal_form(text: str) -> str:
    text = text.rpartition("=")[2]
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    digits = text.replace(",", "")
    return digits if digits.isdigit() else text.strip()
