"""Reads and writes JSON and JSON Lines."""

import json
import math
import os
from codecs import BOM_UTF8
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import msgspec

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.writing import writing

_TAIL_BYTES = 2**28
_ROW_START = b'{"step":'


@dataclass(frozen=True)
class Line:
    place: str
    """This names the file and the line, for error messages."""
    offset: int
    text: bytes

    def row(self) -> dict[str, Any]:
        try:
            row = json.loads(self.text.decode("utf-8-sig"))
        except UnicodeDecodeError:
            raise DgpoError(f"{self.place}: the text is not UTF-8; save the file as UTF-8") from None
        except (ValueError, RecursionError) as error:
            raise spoiled(self.place, f"not valid JSON ({getattr(error, 'msg', error)})") from None
        if not isinstance(row, dict):
            raise DgpoError(f"{self.place}: each line must be one JSON object")
        return row


@dataclass(frozen=True)
class LogLine(Line):
    step: float
    """This is infinite for a last line that is still being written, or that a crash left unfinished."""


class _Logged(msgspec.Struct):
    step: int


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise DgpoError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise DgpoError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(content, dict):
        raise DgpoError(f"{path} must hold a JSON object")
    return content


def read_jsonl(path: Path, missing_ok: bool = False, needed_after: int | None = None) -> Iterator[Line]:
    """Yields the lines that are not blank. Only a newline byte ends a line, since prompts hold other line breaks.

    Rollouts can fill terabytes, so in a very large file the lines long before the step `needed_after` are skipped.
    """
    try:
        with path.open("rb") as file:
            start = offset = 0 if needed_after is None else file.seek(_start_before(file, needed_after))
            for number, text in enumerate(file, 1):
                place = f"{path}, the line at byte {offset}" if start else f"{path}, line {number}"
                if text.removeprefix(BOM_UTF8).strip():
                    yield Line(place, offset, text)
                offset += len(text)
    except OSError as error:
        if not (missing_ok and isinstance(error, FileNotFoundError)):
            raise DgpoError(f"cannot read {path}: {error.strerror}") from None


def read_log(path: Path, needed_after: int | None = None) -> Iterator[LogLine]:
    """Yields the lines of one of a run's logs, if it exists, and refuses any that is not an object with a step."""
    for line in read_jsonl(path, missing_ok=True, needed_after=needed_after):
        if (step := _step(line.text)) is None:
            raise spoiled(line.place, "not a JSON object with a step")
        yield LogLine(line.place, line.offset, line.text, step)


def _start_before(file: BinaryIO, step: int) -> int:
    size, tail = file.seek(0, os.SEEK_END), _TAIL_BYTES
    while tail < size:
        start = file.seek(size - tail) + len(file.readline())
        if (found := _step(file.readline())) is not None and found <= step:
            return start
        tail *= 2
    return 0


def _step(text: bytes) -> float | None:
    with suppress(ValueError, RecursionError, msgspec.DecodeError):  # this builds no values, so rollouts are quick
        return msgspec.json.decode(text.decode(), type=_Logged).step
    with suppress(ValueError, RecursionError, TypeError, KeyError):  # only Python's parser takes a lone surrogate
        step = json.loads(text)["step"]
        return step if type(step) is int else None
    start = text.rstrip(b"\0")[: len(_ROW_START)]  # after a power failure, a file may end in zeros
    return math.inf if _ROW_START.startswith(start) and not text.endswith(b"\n") else None


def spoiled(place: str, fault: str) -> DgpoError:
    return DgpoError(f"{place}: {fault}; repair or delete that line, or move the file away")


def cut_log(path: Path, size: int | None) -> None:
    """Truncates a log to `size` bytes, if that is given, and appends a newline if the last line lacks one."""
    if path.exists():
        with writing(path), path.open("rb+") as file:
            if size is not None:
                file.truncate(size)
            file.seek(max(0, file.seek(0, os.SEEK_END) - 1))
            if file.read() not in (b"", b"\n"):
                file.write(b"\n")


def append_jsonl(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    with writing(path), path.open("a", encoding="utf-8") as file:
        file.writelines(json.dumps(row, allow_nan=False) + "\n" for row in rows)


def replace_text(path: Path, lines: Iterable[str]) -> None:
    """Replaces the file atomically. If the write fails, the file keeps its old content."""
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        with partial.open("w", encoding="utf-8") as file:
            file.writelines(lines)
        partial.replace(path)
