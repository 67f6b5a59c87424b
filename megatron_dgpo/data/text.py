"""Reads the lines of a text file, which may be gzipped, in the encoding that it declares or the user names."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from megatron_dgpo.errors import DgpoError

LONGEST_ROW = 16 * 2**20
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return io.BufferedReader(gzip.GzipFile(path)) if packed else path.open("rb")


def read_lines(path: Path, fallback: str | None, longest: int = LONGEST_ROW) -> Iterator[str]:
    """Yields lines that end at LF, CRLF or CR only. Real prompts hold other characters that `splitlines` splits on."""
    try:
        with io.TextIOWrapper(open_bytes(path), _encoding(path, fallback, longest)) as file:
            for number, line in enumerate(iter(lambda: file.readline(longest + 1), ""), 1):
                if len(line) > longest:
                    raise _too_long(path, number, longest)
                yield line.removeprefix("\ufeff")  # concatenated files keep their byte-order marks
    except (OSError, EOFError, zlib.error) as error:
        raise DgpoError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def _encoding(path: Path, fallback: str | None, longest: int) -> str:
    """Returns the file's encoding. A legacy code page cannot be detected from the bytes, so none is guessed."""
    with open_bytes(path) as file:
        start = file.read(4096)
    declared = next((name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
    if not declared and start.count(0) > len(start) / 8:  # this is UTF-16 without a byte-order mark
        declared = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    candidates = [declared] if declared else ["utf-8", *filter(None, [fallback])]
    for encoding in candidates:
        if (line := _first_bad_line(path, encoding, longest)) is None:
            return encoding
    remedy = "" if declared else "; save it as UTF-8, or name its encoding, such as data.encoding=cp1252"
    raise DgpoError(f"{path}, line {line}: the text is not {encoding.upper().removesuffix('-SIG')}{remedy}")


def _first_bad_line(path: Path, encoding: str, longest: int) -> int | None:
    decoder, line, length = codecs.getincrementaldecoder(encoding)(), 1, 0
    with open_bytes(path) as file:
        while True:
            block = file.read(2**20)
            try:
                text = decoder.decode(block, final=not block)
            except UnicodeDecodeError as error:
                return line + error.object[: error.start].count(b"\n")
            if not block:
                return None
            line, length = line + text.count("\n"), 0 if "\n" in text or "\r" in text else length + len(text)
            if length > longest:  # fail now, before reading gigabytes of one line
                raise _too_long(path, line, longest)


def _too_long(path: Path, line: int, longest: int) -> DgpoError:
    return DgpoError(f"{path}, line {line}: the line is past the limit of {longest // 2**20} million characters")
