"""Keeps a copy of the console's output in the run's folder, and hands an error to a waiting Python caller."""

import os
import pickle
import time
import traceback
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

NAME = "console.log"
ERROR_FILE = "DGPO_ERROR_FILE"


class ConsoleLog:
    """Appends lines to console.log. They stay in memory until `open`, so that a refused run writes nothing."""

    def __init__(self) -> None:
        self.file: BinaryIO | None = None
        self.waiting: list[bytes] = []

    def open(self, folder: Path) -> None:
        with suppress(OSError):  # the run's other files report a disk that is full
            self.file = (folder / NAME).open("ab", buffering=0)
            self.file.writelines(self.waiting)
        self.waiting = []

    def write(self, text: str) -> None:
        line = f"{time.strftime('%Y-%m-%d %H:%M:%S')} {text}\n".encode(errors="backslashreplace")
        if self.file is None:
            self.waiting.append(line)
            return
        with suppress(OSError):
            self.file.write(line)


CONSOLE_LOG = ConsoleLog()


def save_error_for_caller(error: BaseException) -> None:
    """Saves the error and its traceback for `megatron_dgpo.train`, if that started this process."""
    if path := os.environ.get(ERROR_FILE):
        pickled = b""
        with suppress(Exception):  # an exception may hold anything
            pickled = pickle.dumps(error)
        with suppress(OSError), Path(path).open("xb") as file:
            pickle.dump((pickled, "".join(traceback.format_exception(error))), file)
