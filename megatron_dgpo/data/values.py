"""Reads an answer from a cell, in any of the notations that data files use."""

import ast
import json
import math
import re
from contextlib import suppress
from decimal import Decimal
from typing import Any

from megatron_dgpo.data.formats import Cell, parse_json
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards.grader.extract import solution_answer
from megatron_dgpo.rewards.grader.numbers import LONGEST_ANSWER, number, plain

_INNER_ANSWERS = ("ground_truth", "answer", "value", "target", "text")
_SYMBOLS = ("*", "**", "_", "~", "$", "`")  # The grader strips these as markup, unless one is the whole answer.
_NO_ANSWER = re.compile(
    r"#(N/A|NAME\?|VALUE!|REF!|DIV/0!|NUM!)|#{3,}|(?i:nan|null|n/a)"
    r"|\d\d?-[A-Z][a-z]{2}|[A-Z][a-z]{2}-\d\d|\d\d?/\d\d?/\d{4}|\d\d?\u6708\d\d?\u65e5|\d{4}-\d\d-\d\d 00:00:00"
)


def unpack(value: Any) -> Any:
    """Parses a list or struct that was saved in a spreadsheet cell, as JSON or as pandas prints it."""
    if isinstance(value, Cell) and re.match(r"""\[?\s*\{\s*["']\w+["']\s*:""", value):
        with suppress(DgpoError):
            return parse_json(value, "", whole_file=False)
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return ast.literal_eval(re.sub(r"\}\n \{", "}, {", value))  # NumPy prints no commas
        raise DgpoError(f"{value[:40]!r} looks like a list or a struct, but is not valid JSON")
    return value


def as_python(value: Any) -> Any:
    """Converts a value to the plain Python types that `json` or a data frame would give to the user's code."""
    value = unpack(value) if _is_packed(value) else value
    if isinstance(value, dict):
        return {key: as_python(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(as_python, value))
    return float(value) if isinstance(value, Decimal) else str(value) if isinstance(value, str) else value


def _is_packed(value: Any) -> bool:
    try:
        return unpack(value) is not value
    except DgpoError:  # a cell of code may well begin with a brace
        return False


def as_list(value: Any, numbers_too: bool = False) -> Any:
    """Parses a list saved as JSON, Python or NumPy text. Numbers need `numbers_too`, as [1, 2] may be an interval."""
    if isinstance(value, str) and re.fullmatch(
        r"\[.*\]" if numbers_too else r"""\[\s*["'].*["']\s*\]""", value, re.DOTALL
    ):
        with suppress(ValueError, RecursionError):
            return json.loads(value)
        with suppress(ValueError, SyntaxError, RecursionError, MemoryError):
            return ast.literal_eval(re.sub(r"""(?<=["'])\s+(?=["'])""", ", ", value))  # NumPy prints no commas
    return unpack(value)


def raw_answer(value: Any) -> str:
    """Returns the answer for a custom reward function: text is unchanged, and a list or struct becomes JSON."""
    if isinstance(value, list | dict):
        return json.dumps(value, default=lambda item: float(item) if isinstance(item, Decimal) else str(item))
    return "" if value is None else str(value)


def read_answers(value: Any, worked: bool, dropped: set[str]) -> list[str]:
    """Returns one answer for each member of a list. It adds the unused keys of a struct to `dropped`."""
    value = unpack(value)
    while isinstance(value, dict):
        keys = [key for key in _INNER_ANSWERS if key in value] or list(value)
        if len(keys) != 1:
            remedy = "; reach into it with a dot in data.answer_column, or give it to a reward.function"
            raise DgpoError(f"the answer must be one text or number, not {str(as_python(value))[:80]}{remedy}")
        dropped.update(key for key, other in value.items() if key != keys[0] and other is not None)
        value = value[keys[0]]
    if not isinstance(value, list):
        return [read_answer(value, worked)]
    if not value or (len(value) > 1 and any(isinstance(one, list) for one in value)):
        raise DgpoError(f"the answer must be one text or number, or a list of them, not {str(as_python(value))[:80]}")
    return [answer for one in value for answer in read_answers(one, worked, dropped)]


def read_answer(value: Any, worked: bool = False) -> str:
    """Extracts the final answer. If `worked` is true, the text is a worked solution unless it is clearly an answer."""
    if isinstance(value, float | Decimal):
        if not math.isfinite(value) or Decimal(value).adjusted() < -LONGEST_ANSWER:
            raise DgpoError(f"the answer is {value}, or too large for its column's type")
        if abs(float(value)) >= 2**53 and (isinstance(value, float) or "E" in str(value)):
            raise DgpoError(f"the answer {value} is a float too large to be exact; store the column as text")
        value = format(Decimal(str(value)), "f")  # 0.00001, where str gives 1e-05
    if isinstance(value, Cell):
        _refuse_mangled(value)
    text = "" if value is None else (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    is_grid = len({len(re.findall(r"[^\s,]+", line)) for line in text.splitlines()}) == 1  # its rows are equally long
    if twice := re.search(r"(?:^|\s)####([^\n]*)\n\s*The answer is:?([^\n]*)$", text):  # as in MetaMath
        text, again = twice.groups()
        if plain(text) != plain(again) and (number(plain(text)) is None or number(plain(text)) != number(plain(again))):
            raise DgpoError(f"the solution gives two answers, {text.strip()[:40]!r} and {again.strip()[:40]!r}")
    elif re.search(r"(^|\s)####[^\n]*$", text):  # GSM8K puts a worked solution first
        text = text.rpartition("####")[2]
    elif (marked := solution_answer(text)) is not None:
        text = marked
    elif (
        "\\boxed" in text
        or ("\n" in text and len(text) > 200 and not is_grid)
        or (worked and len(re.findall(r"\b[a-z]{2,} ", text)) > 2)
    ):
        raise DgpoError("the answer is a solution with no one ####, \\boxed{} or Answer: line; see data.answer_column")
    if not plain(text) and text not in _SYMBOLS:
        raise DgpoError("the answer is empty")
    if len(text) > LONGEST_ANSWER:
        raise DgpoError(f"the answer is past the limit of {LONGEST_ANSWER} characters; see data.answer_column")
    # A whole number is normalised to its digits, unless its notation may matter: a comma or a space (perhaps a list),
    # letters (a unit or a product), a currency, a percentage, a power of ten, or "x =" (the value of x alone).
    bare = re.sub(r"\^\{?\\circ\}?|\u00b0", "", plain(text))
    is_money = re.search(r"\\\$|^[^$]*\$[^$]*$|[^\0-\x7f\u00b0\u2212\uff10-\uff19]", text)
    exact = (
        None if is_money or "," in text or re.search(r"[\s%=^]|(?<!\\)\b[A-Za-z]|\d[A-Za-z]", bare) else number(bare)
    )
    return str(exact) if exact is not None and exact.denominator == 1 else text.strip()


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
