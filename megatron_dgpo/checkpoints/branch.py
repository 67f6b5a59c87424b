"""Implements `checkpoint.start_from`: a branch is a new run that starts from another run's checkpoint."""

from collections.abc import Callable, Mapping
from pathlib import Path

from megatron_dgpo.checkpoints.manifest import MANIFEST, Damaged, read_intact_manifest
from megatron_dgpo.checkpoints.store import Checkpoint, CheckpointStore
from megatron_dgpo.config.schema import Config
from megatron_dgpo.errors import DgpoError


def branch_point(config: Config, note: Callable[[str], None], damaged: Mapping[Path, str] | None = None) -> Checkpoint:
    """Returns the checkpoint that start_from names. If it names a run's folder, returns the newest checkpoint there."""
    path = config.checkpoint.start_from
    assert path
    if path.resolve().is_relative_to(config.output_dir.resolve()):
        raise DgpoError(f"checkpoint.start_from ({path}) lies in output_dir; give the branch a folder of its own")
    if not (path / MANIFEST).exists():
        if newest := CheckpointStore(path).latest(note, damaged):
            return newest
        raise DgpoError(f"checkpoint.start_from ({path}) is neither a checkpoint nor a run's folder that holds one")
    try:
        manifest = read_intact_manifest(path, damaged)
    except Damaged as fault:
        raise DgpoError(f"checkpoint.start_from ({path}) is damaged: {fault}") from None
    if not manifest.step:
        raise DgpoError(f"checkpoint.start_from ({path}) is a converted model, with no optimizer; use model.path")
    return Checkpoint(path, manifest.step, manifest.state)


def is_branch_point(config: Config, checkpoint: Checkpoint | None) -> bool:
    return checkpoint is not None and checkpoint.path.parent != CheckpointStore(config.output_dir).folder


def check_same_branch(config: Config, own: Checkpoint) -> None:
    """Refuses an output_dir whose run did not start from start_from, since the job would resume that run instead."""
    then, now = own.state["config"].get("checkpoint", {}).get("start_from"), config.checkpoint.start_from
    if now and not (then and Path(then).resolve() == now.resolve()):
        raise DgpoError(
            f"output_dir {config.output_dir} holds a run that did not start from {now}; choose another output_dir for "
            "the branch, or unset checkpoint.start_from to resume that run"
        )


def first_reference(config: Config, model_identity: str, note: Callable[[str], None]) -> str | None:
    """Returns the path of the reference model that a branch inherits, or None if that model is model.path."""
    state = (CheckpointStore(config.output_dir).latest(lambda _: None) or branch_point(config, lambda _: None)).state
    if state.get("reference_sample") == model_identity:
        return None
    path = state["config"]["model"].get("reference_path") or state["config"]["model"]["path"]
    if path == config.model.path:
        return None
    note(f"the reference is {path}, as in the run that this one branches from")
    return path
