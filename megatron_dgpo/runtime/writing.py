"""Checks before each write that the folder still belongs to this job, and turns a failed write into one clear error.

A lock is not enough: if the folder is removed or moved, its lock goes with it, and another job can take the path.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from megatron_dgpo.errors import DgpoError

OWNER = ".owner"
_GONE = (errno.ENOENT, errno.ENOTDIR, errno.ESTALE)


@dataclass(frozen=True)
class Claim:
    folder: Path
    token: bytes
    """The job wrote this to the folder's `OWNER` file, where a later job would write its own."""
    inode: int | None = None
    """This distinguishes the folder from a copy. Only the node that made the claim can compare it."""
    contents: tuple[str, ...] = ()
    """If all of these files are gone, the folder has been emptied, as by `rm -r FOLDER/*`."""

    def check(self) -> None:
        try:
            if (self.folder / OWNER).read_bytes() != self.token:
                fate = "now belongs to another job"
            elif self.inode not in (None, self.folder.stat().st_ino):
                fate = "was replaced by a copy"
            elif self.contents and not any((self.folder / name).exists() for name in self.contents):
                fate = "was emptied"
            else:
                return
        except OSError as error:
            if error.errno not in _GONE:
                raise cannot_write(self.folder, error) from None
            fate = "was removed or moved"
        raise DgpoError(
            f"output_dir {self.folder} {fate} while this job was running, so the job ends and writes nothing more. "
            "If its folder still exists somewhere, give that as output_dir, and it goes on from what was saved there"
        )


_CLAIMS: dict[Path, Claim] = {}


@contextmanager
def guarding(claim: Claim) -> Iterator[Claim]:
    """Makes each write in the claimed folder check that this job still owns the folder.

    If the block raises an error and the claim has been lost, the lost claim is reported as the cause.
    """
    folder = claim.folder.absolute()
    _CLAIMS[folder] = claim
    try:
        yield claim
    except Exception as error:  # the claim stays, because a thread may still be about to write
        claim.check()
        if isinstance(error, OSError) and _is_about(folder, error):
            raise cannot_write(Path(error.filename or claim.folder), error) from None
        raise
    _CLAIMS.pop(folder, None)


def _is_about(folder: Path, error: OSError) -> bool:
    named = isinstance(error.filename, str | Path) and Path(error.filename).absolute().is_relative_to(folder)
    return named or error.errno in (errno.ENOSPC, errno.EDQUOT)


def check_claim(path: Path) -> None:
    """Raises an error if `path` lies in a folder that this job has claimed and lost."""
    for folder, claim in list(_CLAIMS.items()):
        if path.is_relative_to(claim.folder) or path.is_relative_to(folder):
            claim.check()


@contextmanager
def writing(path: Path) -> Iterator[None]:
    check_claim(path)
    try:
        yield
    except OSError as error:
        check_claim(path)
        raise cannot_write(path, error) from None


def cannot_write(path: Path, error: OSError) -> DgpoError:
    remedy = "Make room" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "Make it writable"
    return DgpoError(
        f"cannot write {path}: {error.strerror or error}. {remedy}, and the same command goes on from what was saved"
    )
