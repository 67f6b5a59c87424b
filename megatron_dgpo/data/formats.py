"""Reads the rows of one file, each with its line or row number for error messages."""

import csv
import itertools
import json
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

from megatron_dgpo.config.data import DataConfig
from megatron_dgpo.data.columns import is_header, is_wanted, tidy
from megatron_dgpo.data.sources import FORMATS, format_of
from megatron_dgpo.data.text import LONGEST_ROW, open_bytes, read_lines
from megatron_dgpo.errors import DgpoError

MAX_DEPTH, LONGEST_JSON, _TITLE_ROWS = 64, 512 * 2**20, 20
Rows = Iterator[tuple[str, dict[str, Any] | DgpoError]]
"""Pairs of a location and a row. A malformed row is an error instead, so that later rows can still be read."""


def read_rows(path: Path, settings: DataConfig, note: Callable[[str], None], also: Callable[[str], bool]) -> Rows:
    """Reads the prompt and answer columns, and any other column for which `also` is true."""
    kind = format_of(path)
    if kind in (".parquet", ".arrow"):
        return _arrow(path, lambda name: is_wanted(name, settings) or also(name))
    if kind in (".csv", ".tsv", ".txt"):  # Excel's "Unicode Text"; a folder's .txt files are not taken for data
        return _table(path, settings, note)
    if kind in FORMATS:
        return _json(path, settings)
    raise DgpoError(f"{path}: a data file must be {', '.join(FORMATS)}, or any of them in gzip")


def _arrow(path: Path, is_read: Callable[[str], bool]) -> Rows:
    """Reads Parquet, or the Arrow stream that `datasets` saves. It converts only the columns that may be needed."""
    import pyarrow.parquet

    is_parquet = format_of(path) == ".parquet"
    try:
        with open_bytes(path) as source:
            if is_parquet:
                file = pyarrow.parquet.ParquetFile(source, buffer_size=2**20, pre_buffer=False)
                unread = dict.fromkeys(file.schema_arrow.names)  # error messages still list their names
                wanted = [name for name in unread if is_read(name)]
                batches = file.iter_batches(batch_size=1024, columns=wanted, use_threads=False)
            else:
                unread, batches = {}, pyarrow.ipc.open_stream(source)
            for number, row in enumerate((row for batch in batches for row in _python_rows(batch)), 1):
                yield f"row {number}", unread | row
    except (OSError, EOFError, UnicodeDecodeError, pyarrow.ArrowException) as error:
        raise DgpoError(f"cannot read {path} as {'Parquet' if is_parquet else 'Arrow'}: {error}") from None


def _python_rows(batch: Any) -> list[dict[str, Any]]:
    """Keeps a float32 0.1 from becoming 0.10000000149. One above 2^24 has lost digits, so it becomes infinity."""
    rows = batch.to_pylist()
    for name in (field.name for field in batch.schema if field.type == "float"):
        for row, text in zip(rows, batch[name].cast("string").to_pylist(), strict=True):
            row[name] = text and (float(text) if abs(float(text)) < 2**24 else math.inf)
    return rows


def _json_lines(path: Path, settings: DataConfig) -> Rows:
    for number, line in enumerate(read_lines(path, settings.encoding), 1):
        if line.strip(" \t\n\x1a"):
            try:
                row = parse_json(line.rstrip("\n"), "", whole_file=False)
            except DgpoError as error:
                yield f"line {number}", DgpoError(str(error).removeprefix(": "))
            else:
                yield f"line {number}", row if isinstance(row, dict) else DgpoError("each line must be one JSON object")


def _json(path: Path, settings: DataConfig) -> Rows:
    """Reads JSON Lines, a list of rows, or an object with such a list or a table. The content decides which."""
    longest = LONGEST_JSON if (whole := format_of(path) == ".json") else LONGEST_ROW
    lines = read_lines(path, settings.encoding, longest)
    first = [
        line.strip() for line in itertools.islice(filter(str.strip, read_lines(path, settings.encoding, longest)), 2)
    ]
    by_lines = len(first) == 2 and first[0].endswith("}") and all(line.startswith("{") for line in first)
    if by_lines or not (whole or re.match(r"\[\s*\{", "".join(first))):
        yield from _json_lines(path, settings)
        return
    kept, size = [], 0
    for line in lines:
        kept.append(line)
        if (size := size + len(line)) > LONGEST_JSON:
            raise DgpoError(f"{path} is past the limit of {LONGEST_JSON // 2**20} million characters; use JSON Lines")
    content = parse_json("".join(kept), str(path), whole_file=True) if first else []
    for number, row in enumerate(_unwrapped(content) if isinstance(content, dict | list) else [content], 1):
        yield f"row {number}", row if isinstance(row, dict) else DgpoError("each row must be a JSON object")


def _unwrapped(content: dict[str, Any] | list[Any]) -> list[Any]:
    if isinstance(content, list):
        return content
    if (
        {"columns", "data"} <= content.keys()
        and isinstance(content["data"], list)
        and isinstance(content["columns"], list)
    ):
        names = list(map(str, content["columns"]))  # pandas writes this with orient="split"
        return [dict(zip(names, row, strict=False)) if isinstance(row, list) else row for row in content["data"]]
    values = list(content.values())
    if values and all(isinstance(value, list) and len(value) == len(values[0]) for value in values) and values[1:]:
        if not all(isinstance(item, dict) for value in values for item in value):
            return [dict(zip(content, row, strict=True)) for row in zip(*values, strict=True)]
    elif values and all(isinstance(value, dict) and value.keys() == values[0].keys() for value in values):
        if all(key.isdigit() for key in values[0]):  # as pandas writes a table
            return [{name: column[key] for name, column in content.items()} for key in values[0]]
        return values
    lists = [
        v for v in values if isinstance(v, list) and v and isinstance(v[0], dict) and not {"role", "from"} & {*v[0]}
    ]
    return lists[0] if len(lists) == 1 else [content]


def parse_json(text: str, place: str, whole_file: bool) -> Any:
    try:
        value = json.loads(text, parse_float=Decimal, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        where = f"{place}, line {error.lineno}" if whole_file else place
        raise DgpoError(f"{where}: not valid JSON ({error.msg})") from None
    except (ValueError, ArithmeticError) as error:
        raise DgpoError(f"{place}: not valid JSON ({error})") from None
    except RecursionError:
        raise DgpoError(f"{place}: nested more than {MAX_DEPTH} deep") from None
    level = [value] if text.count("[") + text.count("{") > MAX_DEPTH else []
    for _ in range(MAX_DEPTH):
        inner = (item.values() if isinstance(item, dict) else item for item in level if isinstance(item, dict | list))
        level = [item for items in inner for item in items if isinstance(item, dict | list)]
    if level:
        raise DgpoError(f"{place}: nested more than {MAX_DEPTH} deep")
    return value


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    row = dict(pairs)
    if len(row) < len(pairs):
        raise ValueError(f"the key {Counter(key for key, _ in pairs).most_common(1)[0][0]!r} is given twice")
    return row


class Cell(str):
    """A cell is text from a spreadsheet, which may have flattened a list or reformatted a number."""

    decimal_comma = False


class _SemicolonCell(Cell):
    decimal_comma = True


def _table(path: Path, settings: DataConfig, note: Callable[[str], None]) -> Rows:
    csv.field_size_limit(max(LONGEST_ROW, csv.field_size_limit()))
    lines = read_lines(path, settings.encoding)
    start = list(itertools.islice(lines, _TITLE_ROWS))
    skipped, delimiter = _find_header(start, settings, "\t" if format_of(path) == ".tsv" else ",")
    if titles := [line for line in start[:skipped] if line.strip(delimiter + ' \n"') and not line.startswith("sep=")]:
        note(f"{path}: the header is on line {skipped + 1}; the {len(titles)} line(s) of text above it are not data")
    reader = csv.reader(
        itertools.chain(start[skipped:], lines), delimiter=delimiter, strict=True, skipinitialspace=True
    )
    header: list[str] = []
    kind, line = _SemicolonCell if delimiter == ";" else Cell, skipped + 1
    try:
        for cells in ([cell.strip() for cell in row] for row in reader):
            if not header:
                header = cells
                for name, count in Counter(map(tidy, filter(None, header))).items():
                    if count > 1 and len(name) > 1 and is_wanted(name, settings):
                        raise DgpoError(f"{path}, line {line}: the header has the column {name} twice")
            elif any(cells[len(header) :]):
                problem = f"{len(cells)} cells under a header of {len(header)}; quote any cell that holds {delimiter!r}"
                yield f"line {line}", DgpoError(problem)
            elif cells == header:
                note(f"{path}, line {line}: this line is the header again, so it is skipped")
            elif any(cells):
                yield (
                    f"line {line}",
                    {name: kind(cell) for name, cell in itertools.zip_longest(header, cells, fillvalue="") if name},
                )
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise DgpoError(f"{path}, line {line}: not valid CSV ({error}); check its quotation marks") from None


def _find_header(lines: list[str], settings: DataConfig, usual: str) -> tuple[int, str]:
    """Returns the index and delimiter of the first line that names a prompt column, or else of the first line."""
    delimiters = list(dict.fromkeys([usual, ",", ";", "\t", "|"]))
    alone = None
    for number, line in enumerate(lines):
        for delimiter in delimiters:
            names = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            if is_header(names, settings):
                if sum(map(bool, names)) > 1:
                    return number, delimiter
                alone = alone or (number, delimiter)  # a title may be the one word "Problem"
    first = next((number for number, line in enumerate(lines) if re.search(r"\w", line)), 0)
    return alone or (first, max(delimiters, key="".join(lines[first : first + 1]).count))
