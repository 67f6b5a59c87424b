"""Find a response's final answer, in time linear in its length."""

import re

LONGEST_ANSWER = 1000
_TAIL = 2000
_MARKER = re.compile(r"\banswer[*_`} \t]{0,8}[:\uff1a]|\\(?:boxed|fbox) ?\{", re.IGNORECASE)
_BOX = re.compile(r"\\(?:boxed|fbox) ?\{")
_ONLY_JOINS = re.compile(r"(?:[\s,;$*{}/]|\\[()\[\] ,;]|\\q?quad|\\text|and|or)*+")
_OR_BEFORE, _OR_AFTER = re.compile(r"\d[\W_]{0,12}or[\W_]{0,12}$"), re.compile(r"[^\w\n]{0,12}or[^\w\n]{0,12}\d")


def final_answer(response: str) -> str | None:
    """The text of the last `Answer:` line or `\\boxed{}`. Candidates that are listed side by side all come back."""
    marker = _last_marker(response)
    if marker is None:
        return None
    rest = response[marker.end() : marker.end() + 2 * LONGEST_ANSWER]
    if not marker.group().endswith("{"):
        line = re.sub(r"^(?:[*_`}>#\s]|\\\[|\$\$)+", "", rest).partition("\n")[0]
        return line if len(line) <= LONGEST_ANSWER else None
    last = inside_braces(rest)
    if last is None:
        return None
    before = response[max(0, marker.start() - LONGEST_ANSWER) : marker.start()].rpartition("\n")[2]
    if listed := _listed_boxes(before):
        return ", ".join(dict.fromkeys([*listed, last]))
    return None if _OR_BEFORE.search(before) or _OR_AFTER.match(rest, len(last) + 1) else last


def _last_marker(response: str) -> re.Match[str] | None:
    last = None
    for start in dict.fromkeys((max(0, len(response) - _TAIL), 0)):  # it is nearly always near the end
        for last in _MARKER.finditer(response, start):  # noqa: B007
            pass
        if last:
            break
    return last


def _listed_boxes(line: str) -> list[str]:
    """The boxes at the end of `line` that nothing but commas, "and" or "or" separate from what follows."""
    found: list[str] = []
    for box in reversed(list(_BOX.finditer(line))):
        content = inside_braces(line[box.end() :])
        if content is None or not _ONLY_JOINS.fullmatch(line, box.end() + len(content) + 1):
            break
        found.insert(0, content)
        line = line[: box.start()]
    return found


def inside_braces(text: str) -> str | None:
    """Up to the brace that closes one which was opened just before `text`."""
    depth = 1
    for brace in re.finditer(r"\\[\\{}]|[{}]", text[:LONGEST_ANSWER]):
        depth += (brace.group() == "{") - (brace.group() == "}")
        if depth == 0:
            return text[: brace.start()]
    return None
