"""Publishes a folder atomically: it gets its final name only after all of its files are on the disk."""

import itertools
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from safetensors import SafetensorError

from megatron_dgpo.checkpoints.manifest import SHARD_SUFFIX
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.stopping import STOP
from megatron_dgpo.runtime.writing import check_claim


def hidden(target: Path, state: str = "partial") -> Path:
    """Returns the name that `target` has while it is being written, replaced or deleted."""
    return target.with_name(f".{target.name}.{state}")


def unused_name(stem: Path) -> Path:
    """Returns the first of STEM-1, STEM-2 and so on that does not exist."""
    paths = (stem.with_name(f"{stem.name}-{n}") for n in itertools.count(1))
    return next(path for path in paths if not os.path.lexists(path))


def steps_in(folder: Path, prefix: str) -> dict[int, Path]:
    """Returns the entries that are named PREFIX and a step number, in the order of their steps."""
    found = {path: re.fullmatch(r"\d{6,}", path.name.removeprefix(prefix)) for path in folder.glob(f"{prefix}*")}
    return dict(sorted((int(step[0]), path) for path, step in found.items() if step))


def publish_folder(target: Path) -> None:
    """Syncs the folder `hidden(target)` to the disk and renames it to `target`, replacing any folder of that name."""
    partial, replaced = hidden(target), hidden(target, "replaced")
    for path in (*partial.rglob("*"), partial):
        if path.suffix != SHARD_SUFFIX:  # The rank that wrote a shard has already synced it.
            sync(path)
    check_claim(target)
    shutil.rmtree(replaced, ignore_errors=True)
    if target.exists():
        target.rename(replaced)
    partial.rename(target)
    sync(target.parent)
    shutil.rmtree(replaced, ignore_errors=True)


def recover(target: Path) -> None:
    """Restores the earlier `target` if a process was killed between the two renames of `publish_folder`."""
    if not target.exists() and (replaced := hidden(target, "replaced")).exists():
        replaced.rename(target)


@contextmanager
def atomic_folder(target: Path) -> Iterator[Path]:
    """Yields an empty folder, which is published as `target` if the block succeeds and is deleted otherwise."""
    partial = hidden(target)

    def delete() -> None:
        check_claim(target)  # if this job no longer owns the folder, `partial` may be another job's
        shutil.rmtree(partial, ignore_errors=True)

    STOP.cleanups.append(delete)
    try:
        delete()
        partial.mkdir(parents=True)
        yield partial
        publish_folder(target)
    except (OSError, SafetensorError) as error:
        raise DgpoError(f"cannot write {target}: {error}") from None
    finally:
        STOP.cleanups.remove(delete)
        delete()


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
