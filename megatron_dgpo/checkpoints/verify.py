"""The ranks verify a checkpoint's shards between them, and agree on the one to go on from."""

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from megatron_dgpo.checkpoints.lock import locked
from megatron_dgpo.checkpoints.manifest import Damaged, Manifest, read_manifest
from megatron_dgpo.checkpoints.resume import find_resume
from megatron_dgpo.checkpoints.sharing import check_shared
from megatron_dgpo.checkpoints.store import Checkpoint
from megatron_dgpo.config.schema import Config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.launch.heartbeat import HEARTBEAT, progress_printer
from megatron_dgpo.launch.world import World


def agree_on_resume(
    config: Config, describe: Callable[[], dict[str, Any]], world: World
) -> tuple[Checkpoint | None, list[str]]:
    """Collective. The newest checkpoint in which every byte is right, and what the user should hear of it.

    Rank 0 alone proposes, so ranks whose listings of the folder lag cannot choose differently.
    """
    folder = config.output_dir
    damaged: dict[Path, str] = {}
    # Unlocked, another job could save meanwhile, and its checkpoint would later be set aside as one passed over.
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
            check_shared(folder, world, lambda _: None)  # what a node cannot see is not therefore damaged
            if not (fault := _first_fault(manifest, world)):
                return checkpoint, notes
            damaged[checkpoint.path] = fault


def _first_fault(manifest: Manifest, world: World) -> str | None:
    """At the same layout a rank hashes the shard that it will load, and finds it in the page cache then."""
    fault = None
    for name in manifest.shards[world.rank :: world.size]:
        if not (manifest.folder / name).exists():  # rank 0 has just seen it
            raise DgpoError(f"rank {world.rank} cannot see {manifest.folder / name}, and rank 0 can; start again")
        try:
            manifest.check_contents([name])
        except Damaged as error:
            fault = str(error)
            break
    return next(filter(None, world.gather(fault)), None)
