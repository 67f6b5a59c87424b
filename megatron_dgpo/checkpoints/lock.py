"""Allows only one running job in an output folder. The kernel releases the lock when its process dies."""

import fcntl
import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.writing import OWNER, Claim, cannot_write, guarding

_NAME = ".lock"


@contextmanager
def locked(folder: Path, mode: int = fcntl.LOCK_EX) -> Iterator[None]:
    try:
        file = (folder / _NAME).open("a+" if mode == fcntl.LOCK_EX else "r")
    except OSError as error:
        raise cannot_write(folder, error) from None
    with file:
        try:
            fcntl.flock(file, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DgpoError(f"another job is running in output_dir {folder}") from None
        except OSError as error:
            raise DgpoError(f"the file system of output_dir {folder} cannot lock files: {error.strerror}") from None
        yield


@contextmanager
def claimed(folder: Path) -> Iterator[Claim]:
    """Creates and locks a job's output folder, and writes an owner token there, which the job's later writes check."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(folder, error) from None
    with locked(folder), guarding(_claim(folder)) as claim:
        yield claim


def _claim(folder: Path) -> Claim:
    token = secrets.token_hex(16).encode()
    try:
        with (folder / OWNER).open("wb", buffering=0) as file:
            file.write(token)
            os.fsync(file.fileno())  # the other nodes will read it
        return Claim(folder, token, folder.stat().st_ino)
    except OSError as error:
        raise cannot_write(folder, error) from None


def check_lockable(folder: Path) -> None:
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        raise DgpoError(f"cannot make and lock a file in {folder}, as output_dir needs: {error.strerror}") from None


def check_unlocked(folder: Path) -> None:
    """Raises an error if a job holds the lock. It takes a shared lock, so many ranks can check at once."""
    if (folder / _NAME).exists():
        with locked(folder, fcntl.LOCK_SH):
            pass
