"""Allows only one running job in an output folder. The kernel releases the lock when its process dies."""

import fcntl
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from megatron_dgpo.errors import DgpoError

_NAME = ".lock"


@contextmanager
def locked(folder: Path, mode: int = fcntl.LOCK_EX) -> Iterator[None]:
    with (folder / _NAME).open("a+") as file:
        try:
            fcntl.flock(file, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DgpoError(f"another job is running in output_dir {folder}") from None
        except OSError as error:
            raise DgpoError(f"the file system of output_dir {folder} cannot lock files: {error.strerror}") from None
        yield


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
