"""Find a response's final answer, in time linear in its length."""

import re

LONGEST_ANSWER = 1000
_TAIL = 2000
_BOX = re.compile(r"\\(?:boxed|fbox|framebox)(?: ?\{| (?=[\d\\-]))")
_LINE = re.compile(r"(?:(?<![a-z])answer|\u7b54\u6848)[*_`} \t]{0,8}[:\uff1a]", re.IGNORECASE)
_DECORATION = re.compile(r"(?:[*_`}#\s]|(?<=\n)>|\\\[|\$\$)*+")
# What can stand between two candidates: spacing, maths delimiters, a variable's name, and words that join or hedge.
_FILLER = r"[\s$*{}]|\\[()\[\] ,;]|\\q?quad|\\text|[a-z](?:_\w)? ?=|maybe|perhaps|possibly|else"
_OR = r"or|\u6216\u8005?"
_JOINS = re.compile(rf"(?:{_FILLER}|{_OR}|and|[,;/\u548c\uff0c\u3001])*+", re.IGNORECASE)
_OR_BEFORE = re.compile(rf"\d(?:{_FILLER}|,){{0,12}}(?:{_OR})(?:{_FILLER}){{0,12}}$", re.IGNORECASE)
_OR_AFTER = re.compile(rf"(?:{_FILLER}|[,(]){{0,12}}(?:{_OR})(?:{_FILLER}){{0,12}}-?\d", re.IGNORECASE)
_LISTED_BEFORE = re.compile(r"[:\uff1a][\s$*]*(?:-?\d+[\s$]*[,;][\s$]*)+$")


def final_answer(response: str) -> str | None:
    """The text of the last `Answer:` line or `\\boxed{}`. Boxes that are listed side by side all come back."""
    box = _last(_BOX, response)
    if line := _last(_LINE, response, box.start() if box else 0):
        text, before = _rest_of_line(response, line), _before(response, line)
        # After a box, "let me check the answer: ..." is a remark, and so is a line with nothing on it.
        remark = line.group().startswith("a") and re.search(r"\w(?<!final) $", before[-8:], re.IGNORECASE)
        if not box or (text != "" and not remark):
            return None if _OR_BEFORE.search(before[-100:]) else text
    return boxed_answer(response)


def boxed_answer(response: str) -> str | None:
    box = _last(_BOX, response)
    if box is None:
        return None
    rest, before = response[box.end() : box.end() + 2 * LONGEST_ANSWER], _before(response, box)
    last = _inside_braces(rest) if box.group().endswith("{") else re.split(r"[$\s]", rest)[0]
    if last is None:
        return None
    if listed := _listed_boxes(before):
        return ", ".join(dict.fromkeys([*listed, last]))
    hedged = _OR_BEFORE.search(before[-100:]) or _LISTED_BEFORE.search(before[-100:])
    return None if hedged or _OR_AFTER.match(rest, len(last) + 1) else last


def _last(pattern: re.Pattern[str], response: str, earliest: int = 0) -> re.Match[str] | None:
    last = None
    for start in dict.fromkeys((max(earliest, len(response) - _TAIL), earliest)):  # it is nearly always near the end
        for last in pattern.finditer(response, start):  # noqa: B007
            pass
        if last:
            break
    return last


def _before(response: str, marker: re.Match[str]) -> str:
    return response[max(0, marker.start() - LONGEST_ANSWER) : marker.start()]


def _rest_of_line(response: str, marker: re.Match[str]) -> str | None:
    rest = response[marker.end() : marker.end() + 2 * LONGEST_ANSWER]
    line, newline, later = _DECORATION.sub("", rest, count=1).partition("\n")
    bullets = re.match(r"[\s*_]*\n\s*[*-] ", rest) and re.match(r"\s*[*-] ", later)
    if len(line) > LONGEST_ANSWER or bullets or _OR_AFTER.match(newline + later):
        return None
    inner = _inside_braces(line)  # the marker was inside a box or a \text{}
    return inner if inner is not None and not re.search(r"\d", line[len(inner) :]) else line


def _listed_boxes(text: str) -> list[str]:
    """The boxes at the end of `text` that nothing but commas, "and" or "or" separate from what follows."""
    found: list[str] = []
    for box in reversed(list(_BOX.finditer(text))):
        content = _inside_braces(text[box.end() :])
        if content is None or not _JOINS.fullmatch(text, box.end() + len(content) + 1):
            break
        found.insert(0, content)
        text = text[: box.start()]
    return found


def _inside_braces(text: str) -> str | None:
    """Up to the brace that closes one which was opened just before `text`."""
    depth = 1
    for brace in re.finditer(r"\\[\\{}]|[{}]", text[:LONGEST_ANSWER]):
        depth += (brace.group() == "{") - (brace.group() == "}")
        if depth == 0:
            return text[: brace.start()]
    return None
