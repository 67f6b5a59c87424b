"""Checkpoint folders. One gets its name only when it is whole, and loses it before any of it is deleted."""

import json
import os
import re
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from megatron_dgpo.errors import DgpoError

FORMAT_VERSION = 1
MANIFEST = "manifest.json"


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    step: int
    state: dict[str, Any]
    """All that is not a tensor."""


class CheckpointStore:
    def __init__(self, output_dir: Path) -> None:
        self.folder = output_dir / "checkpoints"

    def latest(self, note: Callable[[str], None]) -> Checkpoint | None:
        """The newest whole checkpoint. If there are only damaged ones, starting afresh would hide the loss."""
        faults = []
        for step in reversed(self._steps()):
            try:
                checkpoint = _read(self._path(step), step)
            except _Damaged as fault:
                faults.append(f"the checkpoint {self._path(step)} is damaged: {fault}")
                continue
            for text in faults:
                note(f"warning: {text}")
            return checkpoint
        if faults:
            raise DgpoError(f"{faults[0]}, and there is no whole one to resume from")
        return None

    def tidy(self, resumed_step: int) -> None:
        """With the lock held: clear what a killed job left, and set aside the damaged ones that were passed over."""
        for leftover in self.folder.glob(".step-*"):
            shutil.rmtree(leftover)
        for path in (self._path(step) for step in self._steps() if step > resumed_step):
            shutil.rmtree(aside := path.with_name(f"damaged-{path.name}"), ignore_errors=True)
            path.rename(aside)

    def partial(self, step: int) -> Path:
        """Where a checkpoint is written."""
        return self.folder / f".{self._path(step).name}.partial"

    def publish(self, step: int, state: dict[str, Any], keep: int) -> None:
        """Every rank must have written and synced its files."""
        partial = self.partial(step)
        sizes = {file.name: file.stat().st_size for file in sorted(partial.iterdir())}
        manifest = {"format_version": FORMAT_VERSION, "step": step, "files": sizes, "state": state}
        (partial / MANIFEST).write_text(json.dumps(manifest, indent=1) + "\n")
        for path in (*(file for file in partial.iterdir() if file.suffix != ".distcp"), partial):
            sync(path)
        partial.rename(self._path(step))
        sync(self.folder)
        for old in map(self._path, self._steps()[:-keep]):
            shutil.rmtree(old.rename(old.with_name(f".{old.name}.pruned")))

    def _path(self, step: int) -> Path:
        return self.folder / f"step-{step:06}"

    def _steps(self) -> list[int]:
        names = (re.fullmatch(r"step-(\d{6,})", path.name) for path in self.folder.glob("step-*"))
        return sorted(int(name[1]) for name in names if name)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class _Damaged(Exception):
    pass


def _read(path: Path, step: int) -> Checkpoint:
    try:
        manifest = json.loads((path / MANIFEST).read_bytes())
        if manifest["format_version"] > FORMAT_VERSION:
            raise DgpoError(
                f"{path} has format version {manifest['format_version']}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade megatron-dgpo"
            )
        for name, size in manifest["files"].items():
            if (found := (path / name).stat().st_size) != size:
                raise _Damaged(f"{name} has {found} bytes instead of {size}")
        return Checkpoint(path, step, manifest["state"])
    except FileNotFoundError as error:
        raise _Damaged(f"{Path(error.filename).name} is missing") from None
    except OSError as error:  # perhaps passing, so no reason to fall back and lose steps
        raise DgpoError(f"cannot read the checkpoint {path}: {error}") from None
    except (ValueError, KeyError, TypeError):
        raise _Damaged(f"{MANIFEST} is unreadable") from None
