"""One live job to an output folder. The kernel drops the lock with its process, so a dead job holds nothing."""

import fcntl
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


def check_unlocked(folder: Path) -> None:
    """Many ranks may ask at once."""
    if (folder / _NAME).exists():
        with locked(folder, fcntl.LOCK_SH):
            pass
