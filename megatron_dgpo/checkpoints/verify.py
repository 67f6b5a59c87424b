"""The ranks share the work of verifying a checkpoint's shards, and agree on the checkpoint to resume from."""

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from megatron_dgpo.checkpoints.branch import is_branch_point
from megatron_dgpo.checkpoints.lock import locked
from megatron_dgpo.checkpoints.manifest import Damaged, Manifest, read_manifest
from megatron_dgpo.checkpoints.resume import find_resume
from megatron_dgpo.checkpoints.shared_folder import check_shared
from megatron_dgpo.checkpoints.store import Checkpoint
from megatron_dgpo.config.resolved import ResolvedConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.heartbeat import HEARTBEAT, progress_printer
from megatron_dgpo.runtime.world import World


def agree_on_resume(
    config: ResolvedConfig, describe: Callable[[], dict[str, Any]], world: World
) -> tuple[Checkpoint | None, list[str]]:
    """Returns the newest checkpoint that passes verification, and notes for the user. Every rank must call it.

    Only rank 0 proposes a checkpoint, so a rank with a stale listing of the folder cannot choose another.
    """
    folder = config.output_dir
    damaged: dict[Path, str] = {}
    # Without the lock, another job could save a checkpoint now, which would later be set aside as damaged.
    with (
        locked(folder) if world.rank == 0 and folder.is_dir() else nullcontext(),
        HEARTBEAT.phase("verifying the checkpoint"),
        progress_printer(world.rank == 0, config.report.progress_seconds),
    ):
        while True:
            notes: list[str] = []
            proposed = find_resume(config, describe, notes.append, damaged) if world.rank == 0 else None
            manifest = read_manifest(proposed.path) if proposed else None
            checkpoint, manifest, notes = world.broadcast((proposed, manifest, notes))
            if checkpoint is None or manifest is None:
                return None, notes
            if not is_branch_point(config, checkpoint):  # a branch's own folder may not exist yet
                check_shared(folder, world, lambda _: None)  # An unshared folder must not be reported as damaged.
            if not (fault := _first_fault(manifest, world)):
                return checkpoint, notes
            damaged[checkpoint.path] = fault


def _first_fault(manifest: Manifest, world: World) -> str | None:
    """Verifies the shards' checksums, divided among the ranks, and returns the first error message or None."""
    fault = None
    for name in manifest.shards[world.rank :: world.size]:
        if not (manifest.folder / name).exists():  # Rank 0 has just seen this file.
            raise DgpoError(f"rank {world.rank} cannot see {manifest.folder / name}, and rank 0 can; start again")
        try:
            manifest.check_contents([name])
        except Damaged as error:
            fault = str(error)
            break
    return next(filter(None, world.gather(fault)), None)
