"""Manages checkpoint folders. A folder has its final name only while it is complete."""

import shutil
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from megatron_dgpo.checkpoints.manifest import Damaged, Written, read_intact_manifest, seal
from megatron_dgpo.checkpoints.publish import hidden, publish_folder, steps_in, unused_name
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.writing import check_claim


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    step: int
    state: dict[str, Any]
    """This holds all of the saved state that is not a tensor."""


class CheckpointStore:
    def __init__(self, output_dir: Path) -> None:
        self.folder = output_dir / "checkpoints"

    def latest(self, note: Callable[[str], None], damaged: Mapping[Path, str] | None = None) -> Checkpoint | None:
        """Returns the newest intact checkpoint, or None. If all are damaged it raises, to avoid a silent restart.

        It reads no shards. `damaged` maps each checkpoint whose shards have failed verification to its fault.
        """
        faults = []
        for step in reversed(self.steps()):
            try:
                manifest = read_intact_manifest(self._path(step), damaged)
            except Damaged as fault:
                faults.append(f"the checkpoint {self._path(step)} is damaged: {fault}")
                continue
            for text in faults:
                note(f"warning: {text}")
            return Checkpoint(self._path(step), step, manifest.state)
        if faults:
            raise DgpoError(f"{faults[0]}, and there is no whole one to resume from")
        return None

    def tidy(self, resumed_step: int) -> None:
        """Deletes what a killed job left, and renames the skipped, damaged checkpoints. The caller holds the lock."""
        check_claim(self.folder)
        for leftover in self.folder.glob(".step-*"):
            shutil.rmtree(leftover)
        for path in (self._path(step) for step in self.steps() if step > resumed_step):
            aside = path.with_name(f"damaged-{path.name}")
            path.rename(unused_name(aside) if aside.exists() else aside)

    def partial(self, step: int) -> Path:
        """Returns the folder in which the ranks write a checkpoint before it is published."""
        return hidden(self._path(step))

    def publish(self, step: int, state: dict[str, Any], shards: Iterable[Written], keep: int) -> None:
        """Publishes a checkpoint and deletes the old ones. Every rank must have written and synced its shard."""
        seal(self.partial(step), step, state, shards)
        publish_folder(self._path(step))
        for old in map(self._path, self.steps()[:-keep]):
            check_claim(old)
            shutil.rmtree(old.rename(hidden(old, "pruned")))

    def _path(self, step: int) -> Path:
        return self.folder / f"step-{step:06}"

    def steps(self) -> list[int]:
        return list(steps_in(self.folder, "step-"))
