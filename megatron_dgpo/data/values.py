"""A prompt and an answer from a cell, however the file spells them."""

import ast
import json
import math
import re
from contextlib import suppress
from decimal import Decimal
from typing import Any

from megatron_dgpo.data.formats import Cell, parse_json
from megatron_dgpo.data.text import LONGEST_ROW
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.grading.extract import solution_answer
from megatron_dgpo.grading.numbers import LONGEST_ANSWER, number, plain

Messages = tuple[tuple[str, str], ...]
"""(role, content) pairs."""
_ROLES = {"human": "user", "gpt": "assistant"}
_INNER_ANSWERS = ("ground_truth", "answer", "value", "target", "text")
_NO_ANSWER = re.compile(
    r"#(N/A|NAME\?|VALUE!|REF!|DIV/0!|NUM!)|#{3,}|(?i:nan|null|n/a)"
    r"|\d\d?-[A-Z][a-z]{2}|[A-Z][a-z]{2}-\d\d|\d\d?/\d\d?/\d{4}|\d\d?\u6708\d\d?\u65e5|\d{4}-\d\d-\d\d 00:00:00"
)


def unpack(value: Any) -> Any:
    """A list or struct that was saved into a spreadsheet's cell, as JSON or as pandas prints it."""
    if isinstance(value, Cell) and re.match(r"""\[?\s*\{\s*["']\w+["']\s*:""", value):
        with suppress(DgpoError):
            return parse_json(value, "", whole_file=False)
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return ast.literal_eval(re.sub(r"\}\n \{", "}, {", value))  # NumPy prints no commas
        raise DgpoError(f"{value[:40]!r} looks like a list or a struct, but is not valid JSON")
    return value


def read_messages(value: Any) -> Messages:
    value = unpack(value)
    turns = [{"role": "user", "content": value or ""}] if value is None or isinstance(value, str) else value
    if not isinstance(turns, list) or not all(isinstance(turn, dict) for turn in turns):
        raise DgpoError("the prompt must be text, or a list of messages that each have a role and a content")
    messages = tuple(map(_message, turns))
    if not any(content.strip() for _, content in messages):
        raise DgpoError("the prompt is empty")
    if sum(len(content) for _, content in messages) > LONGEST_ROW:
        raise DgpoError(f"the prompt is past the limit of {LONGEST_ROW // 2**20} million characters")
    return messages


def _message(turn: dict[str, Any]) -> tuple[str, str]:
    role, content = turn.get("role", turn.get("from")), turn.get("content", turn.get("value"))
    if isinstance(content, list) and all(
        isinstance(part, dict) and isinstance(part.get("text"), str) for part in content
    ):
        content = "".join(part["text"] for part in content)
    if not isinstance(role, str) or not isinstance(content, str):
        raise DgpoError("the prompt must be text, or a list of messages that each have a role and a content")
    return _ROLES.get(role.lower(), role.lower()), str(content)


def raw_answer(value: Any) -> str:
    """For the user's reward function: text as it is, and anything else as JSON."""
    if isinstance(value, list | dict):
        return json.dumps(value, default=lambda item: float(item) if isinstance(item, Decimal) else str(item))
    return "" if value is None else str(value)


def read_answer(value: Any, worked: bool = False) -> str:
    """The final answer alone. `worked` says that the text is a solution, unless it is plainly only an answer."""
    value = _innermost(unpack(value))
    if isinstance(value, float | Decimal):
        if not math.isfinite(value) or Decimal(value).adjusted() < -LONGEST_ANSWER:
            raise DgpoError(f"the answer is {value}, or too large for its column's type")
        if abs(float(value)) >= 2**53 and (isinstance(value, float) or "E" in str(value)):
            raise DgpoError(f"the answer {value} is a float too large to be exact; store the column as text")
        value = format(Decimal(str(value)), "f")  # 0.00001, where str gives 1e-05
    if isinstance(value, Cell):
        _refuse_mangled(value)
    text = "" if value is None else (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    if re.search(r"(^|\s)####[^\n]*$", text):  # GSM8K puts a worked solution first
        text = text.rpartition("####")[2]
    elif (marked := solution_answer(text)) is not None:
        text = marked
    elif (
        "\\boxed" in text
        or ("\n" in text and len(text) > 200)
        or (worked and len(re.findall(r"\b[a-z]{2,} ", text)) > 2)
    ):
        raise DgpoError("the answer is a solution with no one ####, \\boxed{} or Answer: line; see data.answer_column")
    if not plain(text):
        raise DgpoError("the answer is empty")
    if len(text) > LONGEST_ANSWER:
        raise DgpoError(f"the answer is past the limit of {LONGEST_ANSWER} characters; see data.answer_column")
    # A whole number comes out as its digits. With a comma it may be a pair, with bare letters a product, and after
    # "x =" it is the value of x alone.
    exact = None if re.search(r"[,%=]|percent|[\d}] [A-Za-z]", text) else number(plain(text))
    return str(exact) if exact is not None and exact.denominator == 1 else text.strip()


def _innermost(value: Any) -> Any:
    while isinstance(value, list | dict):
        keys = [key for key in _INNER_ANSWERS if key in value] or list(value) if isinstance(value, dict) else []
        if len(keys) == 1 or (isinstance(value, list) and len(value) == 1):
            value = value[keys[0]] if isinstance(value, dict) else value[0]
        else:
            remedy = "; reach into it with a dot in data.answer_column" if keys else ""
            raise DgpoError(f"the answer must be one text or number, not {str(value)[:80]}{remedy}")
    return value


def _refuse_mangled(cell: Cell) -> None:
    if cell.decimal_comma and re.fullmatch(r"-?(\d+,\d+|[1-9]\d{0,2}([. \xa0\u202f]\d{3})+(,\d+)?)", cell):
        raise DgpoError(
            f"in a file with semicolons, the answer {cell} may have a decimal comma or separate thousands; "
            "write it without separators, and save decimals with a point in a file with commas"
        )
    if re.fullmatch(r"-?\d(\.\d+)?(E\+1[1-5]|[Ee]\+(1[6-9]|[2-9]\d))", cell):
        raise DgpoError(f"a spreadsheet has rounded the answer to {cell}; format the column as text and enter it again")
    if _NO_ANSWER.fullmatch(cell):
        raise DgpoError(f"the answer is {cell}, a spreadsheet's error, date or mark for a missing value")
    if cell.count(")") + cell.count("]") != cell.count("(") + cell.count("["):
        raise DgpoError(f"the answer {cell[:40]!r} has an unmatched bracket; quote any cell that holds the delimiter")
