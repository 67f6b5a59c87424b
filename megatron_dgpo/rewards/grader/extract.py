"""Finds a response's final answer, in time linear in its length."""

import re
from collections import deque
from typing import NamedTuple

from megatron_dgpo.rewards.grader.compare import plainly_same
from megatron_dgpo.rewards.grader.notation import inside_braces, is_balanced, is_name, named, split, variables
from megatron_dgpo.rewards.grader.numbers import LONGEST_ANSWER, plain, quantity
from megatron_dgpo.rewards.grader.sentences import OR, is_changed, is_mathematics, segments
from megatron_dgpo.rewards.grader.units import CHANGES_VALUE, COUNTS, DOUBT, unit_of

_TAIL = 400
_THINKING = re.compile(
    r"<(?:(?P<closes>/|\|end_of_)|\|begin_of_)?(?P<name>think|thought|reasoning)(?:ing)?\|?>", re.IGNORECASE
)
_TAG = re.compile(r"<answer>(?! tags?\b)", re.IGNORECASE)
_TAGGED = re.compile(r"<answer>((?:(?!</?answer>).)*+)</answer>", re.IGNORECASE | re.DOTALL)
_BOX = re.compile(r"\\(?:boxed|fbox|framebox)(?: ?\{| (?=[\d\\-]))")
_LINE = re.compile(r"(?:(?<![a-z])answer|\u7b54\u6848)[*_`} \t]{0,8}[:\uff1a]", re.IGNORECASE)
_HASHES = re.compile(r"####(?<!#####)(?!#)")
_DECORATION = re.compile(r"(?:[*_`}#\s]|(?<=\n)>|\\\[|\$\$)*+")
_GOES_ON = re.compile(r"\s*(?:or|The (?:final )?answer is)\b")
_HEADING = re.compile(r"\d+[.):] +[A-Za-z]|(?i:step|case|part|method|example|solution|problem)\b")
_CORRECTION = re.compile(r"\b(?:no|not|wait|actually|wrong|incorrect|mistake|error|sorry|oops|correction)\b", re.I)
# Two boxes of a list may be joined by spacing, maths delimiters, a variable's name, "and", a comma or a bullet.
_JOINS = re.compile(
    r"(?i)(?:[\s$*{}]|\\[()\[\] ,;]|\\q?quad|\\text|[a-z](?:_\w)? ?=|and|vs\.?|[,;/\u548c\uff0c\u3001]"
    r"|(?<=\n)(?:[-\u2022]|\d[.)]) )*+"
)
_EQUATION_STARTS = re.compile(
    r"[\n$:;]|\\[(\[\\]|\\(?:q?quad|implies|therefore|\w*arrow)|\\begin\{\w+\*?\}|[,.] "
    r"|(?<![\\\w])(?:[A-Za-z]{3,}|[Ss]o|is|or|of|if|as|to|at)\b\}?"
)
# These show that a box is only a part of a value: 2 + [12], \sqrt{[12]}, [12]^2, [12]x.
_OPERATOR = r"(?:[-+*/\u00d7]|\\times|\\cdot|\\div)"
_PART_BEFORE = re.compile(rf"(?:(?:[\d}})]|\b[a-z]) ?{_OPERATOR} ?|\d|\^\{{?|\\sqrt\{{|frac\{{(?:[^{{}}]*\}}\{{)?)\Z")
_PART_AFTER = re.compile(
    rf" ?(?:{_OPERATOR} ?(?:\d|\\(?:d?frac|sqrt|pi)|[ixyz]\b)"
    rf"|\\(?:sqrt|d?frac ?\{{?\d)|\^\{{?-?\d|![$\\]|[ixyz]\b)|[\dkn]\b"
)
_THIN_SPACE = re.compile(r"(?<!\\)\\[,;!]")
_FILLS_A_BLANK = re.compile(r"[^$\n=,]{0,40}=")  # 15 - [12] = 3
_SIGN = re.compile(
    r"(?:(?<![-\w])[-\u2212](?:\\?\$)?|(?<=[=$(\[]) ?[-\u2212] |\b(?:negative|minus) \$?|(?P<both>\\pm ?))\Z"
)
# "Dozen" is left out, because many questions ask how many dozens there are.
_SCALE = re.compile(
    r"(?:\\pi|\u03c0|pi|hundred|thousand|(?:[mb]|tr)illions?|lakh|crore|squared|cubed|factorial)\b(?!-)"
)
# "12 students do not have pets" and "12 have no pets" deny something, but not the number.
_OF_SOMETHING_ELSE = re.compile(
    r"\b(?:(?:do|did)(?: not|n't)(?= (?!think|know|believe|fit|work|hold|equal))|ha(?:ve|s|d) no\b)"
)


class FinalAnswer(NamedTuple):
    parts: tuple[str, ...]
    """Holds the marked answer, or each of several that stand side by side."""
    before: str
    after: str
    is_boxed: bool

    @property
    def unit(self) -> str:
        """Returns the unit, percent sign, a.m. or p.m. that stands next to a box, with a leading space."""
        return (self.is_boxed and (_unit_after(self.after) or (self.before.endswith("\\$") and " dollars"))) or ""

    @property
    def around(self) -> str:
        """Returns the words nearest to a box, which may give a currency, or a direction such as "north" or "loss"."""
        nearest = re.split(r"\n|, ", self.before[-24:])[-1], re.split(r"[.,\n]", self.after[:32])[0]
        return " ".join(nearest) if self.is_boxed else ""

    @property
    def sides(self) -> list[str]:
        """Returns the x and the 2 + 7 of `x = 2 + 7 = \\boxed{9}`, unless the equation starts on an earlier line."""
        if not (text := self.before[-100:].rstrip("$& \n")).endswith("="):
            return []
        sides = split(plain(_EQUATION_STARTS.split(text[:-1].replace("&", "").rstrip("$ "))[-1]), "=")
        return sides if sides[0] and sides[0].count("(") == sides[0].count(")") else []


def solution_answer(solution: str) -> str | None:
    """Returns a reference solution's answer. Hedges are not looked for, and a box outranks a later remark."""
    text = _untagged(after_thinking(solution))
    if box := _last(_BOX, text):
        boxes = _boxes(text, box)
        return joined(boxes[0]) if boxes else None
    found = _rest_of_line(text, line) if (line := _last(_LINE, text)) else None
    return found[0] if found else None


def after_thinking(response: str, opened: bool = False) -> str:
    """Returns the text after the last thinking block, or "" if it is unclosed. `opened` means the prompt began one."""
    block, end = "think" if opened else "", 0
    for tag in _THINKING.finditer(response) if "<" in response else ():
        if block in ("", tag["name"].lower()):  # Inside a block, other kinds of tag are only text.
            block, end = "" if tag["closes"] else tag["name"].lower(), tag.end()
    return "" if block else response[end:]


def find_answer(response: str, thinking: bool = False) -> FinalAnswer | None:
    """Finds the last `\\boxed{}`, `<answer>` tag, `Answer:` line or `####` line outside the thinking."""
    text = _untagged(after_thinking(response, thinking))
    box = _last(_BOX, text)
    line = _last(_LINE, text, box.start() if box else 0)
    if line := _hash_line(text, line or box) or line:
        if not (found := _rest_of_line(text, line)):
            return None
        if not box or _replaces(text, box, line, found[0]):
            earlier = re.findall(r"####([^\n#]*)\s*$", _before(text, line)) if line.re is _HASHES else []
            parts = (*filter(_is_value, earlier), found[0])
            return FinalAnswer(parts, _before(text, line), text[found[1] : found[1] + LONGEST_ANSWER], False)
    if not box or not (boxes := _boxes(text, box)):
        return None
    before, after = _before(text, box), text[boxes[1] : boxes[1] + LONGEST_ANSWER]
    last = _whole_value(before[-24:], boxes[0][-1], after)
    return None if last is None else FinalAnswer((*boxes[0][:-1], last), before, after, True)


def _unit_after(text: str) -> str:
    line = _line_after(text)
    if sign := re.match(r"%|([ap])\.? ?m\b(?<!\bam(?= [a-z]))", line, re.IGNORECASE):
        return f" {sign[1]}.m" if sign[1] else "%"
    words = re.split(r"[,.;:=]|(?<!/)\(|\bin [^/^]|\\\\|\\end", line)[0].split()[:6]
    starts = (" " + " ".join(words[:count]) for count in range(len(words), 0, -1))
    # This is the longest unit of measure, or else one noun.
    return next((one for one in starts if (unit := unit_of(one)) and (one.count(" ") < 2 or not unit.has_noun)), "")


def _line_after(text: str) -> str:
    """Returns the `plain` rest of a box's line, which continues past the end of display maths."""
    line = re.sub(r"^(?:\s*(?:\$|\\[\])]))*+", "", text[:100]).partition("\n")[0]
    return plain(f"# {line}")[1:].strip() if line.strip(". ") else ""


def _whole_value(before: str, boxed: str, after: str) -> str | None:
    """Adds the sign and the factor outside the box. Returns None if the box is one term of a longer expression."""
    before, after = _THIN_SPACE.sub("", before), _THIN_SPACE.sub(" ", after[:100])
    if _PART_BEFORE.search(before) or _PART_AFTER.match(after):
        return boxed if _FILLS_A_BLANK.match(after) else None
    sign, scale = _SIGN.search(before), _SCALE.match(_line_after(after))
    value = f"({boxed})" if (sign or scale) and re.search(r"[-+]", boxed) else boxed
    return ("" if not sign else sign["both"] or "-") + value + (f" {scale[0]}" if scale else "")


def joined(parts: tuple[str, ...]) -> str:
    """Returns adjacent answers as a list, or the last of them if they are all the same."""
    restated = all(plainly_same(plain(part), plain(parts[-1])) for part in parts[:-1])
    return parts[-1] if restated else ", ".join(parts)


def _untagged(text: str) -> str:
    """Replaces `<answer>` tags with boxes, so that one set of rules serves both."""

    def box(tagged: re.Match[str]) -> str:
        content = tagged[1].strip()
        if _BOX.search(content) or _LINE.search(content):
            return content + "\n"
        return f"\\boxed{{{content if is_balanced(content) else ''}}}"

    return _TAG.sub(r"\\boxed{", _TAGGED.sub(box, text)) if "<" in text else text  # An unclosed tag stays unclosed.


def _hash_line(text: str, earlier: re.Match[str] | None) -> re.Match[str] | None:
    """Finds GSM8K's `####` marker, unless it starts a Markdown heading."""
    if "#" not in text or not (marker := _last(_HASHES, text, earlier.end() if earlier else 0)):
        return None
    line, _, later = text[marker.end() :].lstrip().partition("\n")
    if _is_value(line):
        is_closing = len(later) < 200 and later.rstrip().endswith((".", "!"))  # A section's body would be longer.
        return marker if is_closing or not re.search(r"\d", later) or _GOES_ON.match(later) else None
    return None if earlier or later.strip() or _HEADING.match(plain(line)) else marker


def _is_value(line: str) -> bool:
    return segments(text := plain(line))[0] == "" and text != "" and not _HEADING.match(text)


def _replaces(text: str, box: re.Match[str], line: re.Match[str], said: str) -> bool:
    """Returns whether a line after the box gives a new answer, rather than nothing, a remark or a repetition."""
    is_remark = line[0].startswith("a") and re.search(r"\w(?<!final) $", _before(text, line)[-8:], re.IGNORECASE)
    if not said or is_remark:
        return False
    boxes = _boxes(text, box)
    is_kept = boxes and not _CORRECTION.search(text[boxes[1] : line.start()])
    return not (boxes and is_kept and _repeats(plain(said), plain(", ".join(boxes[0]))))


def _repeats(sentence: str, boxed: str) -> bool:
    """Returns whether a sentence states the boxed value, with no word that doubts or changes it."""
    affirmed = _OF_SOMETHING_ELSE.sub("", sentence)
    if is_mathematics(sentence) or quantity(sentence) or DOUBT.search(affirmed) or _CORRECTION.search(affirmed):
        return False
    if re.fullmatch(r"[A-Za-z ]{2,}", boxed):
        return not re.search(r",| and ", sentence) and bool(re.search(rf"\b{boxed}\b", sentence, re.IGNORECASE))
    parts = segments(re.sub(r" (?:when|where|if|since|because) [^,]*", "", sentence))
    for at in reversed(range(1, len(parts), 2)):
        before, (left, _, value), after = parts[at - 1], parts[at].rstrip(".,:;!").rpartition("="), parts[at + 1]
        is_solved = not variables(left.replace(" x ", " ")) or is_name(left.strip())  # 7x = 12 does not repeat 12.
        if is_solved and plainly_same(value.strip(), named(boxed)[1]):
            is_count = COUNTS.match(after) and (after != "times" or at == len(parts) - 2)  # not "12 times 2"
            word = "" if is_count or after.startswith("and") else after.partition(" ")[0]
            return not is_changed(" ".join(before.split()[-2:]), "") and not CHANGES_VALUE.search(word)
        if re.search(r"\b(?:is|are|equals|gives|makes|get|be)$", before):
            return False  # "12 and 1 more is 13" ends at another value.
    return False


def _boxes(text: str, box: re.Match[str]) -> tuple[tuple[str, ...], int] | None:
    """Returns the contents of this box and of those listed just before it, and the position where it ends."""
    rest = text[box.end() : box.end() + 2 * LONGEST_ANSWER]
    braced = box[0].endswith("{")
    last = inside_braces(rest) if braced else re.split(r"[$\s]", rest)[0]
    if last is None:
        return None
    found, before = [last], _before(text, box)
    for earlier in reversed(list(_BOX.finditer(before))):
        content = inside_braces(before[earlier.end() :])
        between = before[earlier.end() + len(content or "") + 1 :]
        words = plain(between).lower()
        is_alternative = len(words) < 60 and re.search(OR, words) and not _CORRECTION.search(words)
        if content is None or not (_JOINS.fullmatch(between) or is_alternative):
            break
        # "\boxed{90} minutes, or \boxed{1.5} hours" gives one answer.
        units = _unit_after(between), _unit_after(rest[len(last) + 1 :])
        if len(found) == 1 and _repeats(plain(last), plain(content)):
            found = [content]
        elif not all(units) or not plainly_same(plain(content) + units[0], plain(last) + units[1]):
            found.insert(0, content)
        before = before[: earlier.start()]
    return tuple(dict.fromkeys(found)), box.end() + len(last) + braced


def _last(pattern: re.Pattern[str], response: str, earliest: int = 0) -> re.Match[str] | None:
    starts = dict.fromkeys((max(earliest, len(response) - _TAIL), earliest))  # It is usually near the end.
    return next((last for start in starts for last in deque(pattern.finditer(response, start), maxlen=1)), None)


def _before(response: str, marker: re.Match[str]) -> str:
    return response[max(0, marker.start() - LONGEST_ANSWER) : marker.start()]


def _rest_of_line(response: str, marker: re.Match[str]) -> tuple[str, int] | None:
    """Returns the rest of the line and where it ends, or None if it is too long or the first of several bullets."""
    rest = response[marker.end() : marker.end() + 2 * LONGEST_ANSWER]
    text = _DECORATION.sub("", rest, count=1)
    line, _, later = text.partition("\n")
    bullets = re.match(r"[\s*_]*\n\s*[*-] ", rest) and re.match(r"\s*[*-] ", later)
    if len(line) > LONGEST_ANSWER or bullets:
        return None
    end = marker.end() + len(rest) - len(text) + len(line)
    inner = inside_braces(line)  # The marker may be inside a box or a \text{}.
    return inner if inner is not None and not re.search(r"\d", line[len(inner) :]) else line, end
