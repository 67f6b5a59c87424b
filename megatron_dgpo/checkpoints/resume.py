"""Decides whether a job can resume from its output folder, and from which checkpoint."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from megatron_dgpo.checkpoints.branch import branch_point, check_same_branch
from megatron_dgpo.checkpoints.history import affects_training
from megatron_dgpo.checkpoints.lock import check_lockable, check_unlocked
from megatron_dgpo.checkpoints.stale import LOGS
from megatron_dgpo.checkpoints.store import Checkpoint, CheckpointStore
from megatron_dgpo.config.loading import dotted_settings
from megatron_dgpo.config.resolved import ResolvedConfig
from megatron_dgpo.config.schema import Config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.writing import OWNER

# If a run has finished, changing one of these settings would only mislabel its results.
_AFFECTS_RESULTS = (
    "seed",
    "algorithm.",
    "lora.",
    "data.train",
    "train.lr",
    "train.prompts",
    "train.ppo_epochs",
    "train.w",
    "rollout.group_size",
)
# The launcher decides these if they are not set, so `dgpo train --check` cannot know them.
_FROM_THE_LAUNCHER = ("parallel.data", "rollout.server.urls")
_WRITTEN_IN_PLACE = ("checkpoints", "eval", "exports", ".lock", OWNER, *LOGS)


def check_output(folder: Path) -> None:
    check_writable(folder)
    for path in (folder / name for name in _WRITTEN_IN_PLACE):
        if path.exists() and not os.access(path, os.W_OK):
            raise DgpoError(f"cannot write {path}: it is read-only; make it writable, or choose another output_dir")
    check_unlocked(folder)


def check_writable(folder: Path) -> None:
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise DgpoError(
            f"cannot write output_dir {folder}: {nearest} is not a writable folder; make it one, or choose another"
        )
    check_lockable(nearest)


def find_resume(
    config: ResolvedConfig,
    describe: Callable[[], dict[str, Any]],
    note: Callable[[str], None],
    damaged: Mapping[Path, str] | None = None,
) -> Checkpoint | None:
    """Finds the checkpoint to resume from, without reading shards. `describe` returns this job's metadata."""
    folder = config.output_dir
    checkpoint = CheckpointStore(folder).latest(note, damaged)
    branches = checkpoint is None
    if checkpoint:
        check_same_branch(config, checkpoint)
    else:
        if (folder / "hf").exists():
            raise DgpoError(f"output_dir {folder} holds a finished run with no checkpoint; choose another folder")
        if config.lora.is_on and (folder / "adapter").exists():
            raise DgpoError(f"this run would replace the adapter in output_dir {folder}; choose another folder")
        if (folder / "metrics.jsonl").exists():
            start = config.checkpoint.start_from or "step 1"
            note(f"warning: the earlier run in {folder} saved no checkpoint, so this one starts again from {start}")
        if not config.checkpoint.start_from:
            return None
        checkpoint = branch_point(config, note, damaged)

    now = describe()
    # If an earlier release did not store a field of the shape, its models lacked that feature.
    then = {name: dict.fromkeys(now["shapes"].get(name, ())) | one for name, one in checkpoint.state["shapes"].items()}
    if changed := next(_changes(then, now["shapes"]), None):
        raise DgpoError(f"{checkpoint.path} belongs to another model: {changed}")
    check_bases(checkpoint, now["bases"])
    check_reference(checkpoint, config, "reference_sample", now["reference_sample"])
    if checkpoint.step > config.train.steps:
        raise DgpoError(f"train.steps is {config.train.steps}, but {checkpoint.path} is already past that step")
    if branches and checkpoint.step == config.train.steps:
        raise DgpoError(f"train.steps counts the {checkpoint.step} steps of {checkpoint.path} too, so raise it")
    note(f"{'branching' if branches else 'resuming'} after step {checkpoint.step} from {checkpoint.path}")
    _note_changed_settings(checkpoint, config, now["config"], note, branches)
    return _with_inputs(checkpoint, now, note) if now["inputs"] else checkpoint


def _note_changed_settings(
    checkpoint: Checkpoint,
    config: ResolvedConfig,
    settings: dict[str, Any],
    note: Callable[[str], None],
    branches: bool,
) -> None:
    old, new = dotted_settings(checkpoint.state["config"]), dotted_settings(settings)
    changed = [key for key, value in new.items() if old[key] != value and (value or key not in _FROM_THE_LAUNCHER)]
    for key in changed:
        if branches and key in ("output_dir", "checkpoint.start_from"):
            continue
        change = f"{key} was {old[key]!r} and is {new[key]!r}"
        if checkpoint.step == config.train.steps and key.startswith(_AFFECTS_RESULTS):
            raise DgpoError(
                f"{config.output_dir} holds a finished run with other settings ({change}); choose another output_dir"
            )
        note(f"changed since then: {change}")
    moves_the_schedule = config.train.lr_decay != "none" and not config.train.lr_decay_steps
    training = [key for key in changed if affects_training(key) or (key == "train.steps" and moves_the_schedule)]
    if training and checkpoint.step < config.train.steps and not branches:
        note(
            f"warning: this continues a run that was trained up to step {checkpoint.step} with other settings "
            f"({', '.join(training)}), so its results will mix both. For a separate run, choose another output_dir"
        )


def _with_inputs(checkpoint: Checkpoint, now: dict[str, Any], note: Callable[[str], None]) -> Checkpoint:
    """Warns of changed data or user code. Returns the checkpoint, with the data position reset if problems changed."""
    old, new = checkpoint.state.get("inputs"), now["inputs"]
    if old is None:  # The checkpoint is from a replay, or its format stored no digests.
        if checkpoint.state["config"]["data"]["train"] != now["config"]["data"]["train"]:
            note(
                "warning: this checkpoint cannot tell whether data.train holds the same problems; its position is kept"
            )
        return checkpoint
    for name, digest in new["reward"].items():
        if old["reward"].get(name, digest) != digest:
            note(f"warning: your file {name} has changed since then, so rewards may jump")
    for name, digest in new["eval"].items():
        if old["eval"].get(name, digest) != digest:
            note(f"warning: data.eval.{name} has changed since then, so its scores may jump")
    files = ", ".join(one if isinstance(one, str) else one["path"] for one in now["config"]["data"]["train"])
    if old["order"] != new["order"]:
        is_supervised = now["config"]["algorithm"]["name"] == "sft"
        hint = ". In SFT, train.max_tokens_per_microbatch also decides which rows are left out" if is_supervised else ""
        note(
            f"warning: data.train ({files}) has changed since then: it has other problems, or another order or "
            f"data blend. Its position is dropped, and an epoch of the new data begins{hint}"
        )
        return replace(checkpoint, state=checkpoint.state | {"data": {"drawn": 0, "pending": []}})
    if old["content"] != new["content"]:
        note(
            f"warning: data.train ({files}) has changed since then, in its answers, columns or wording. "
            "It has the same problems in the same order, so its position is kept"
        )
    return checkpoint


def check_reference(checkpoint: Checkpoint, config: Config, key: str, digest: str | None) -> None:
    """Refuses a reference model whose `digest` differs from the one that the checkpoint stores under `key`."""
    if config.algorithm.spec.needs_reference and checkpoint.state.get(key) not in (None, digest):
        reference = config.model.reference_path or config.model.path
        raise DgpoError(
            f"the reference, {reference}, is not the one that {checkpoint.path} was trained against; "
            "restore it, or start a new run in another output_dir"
        )


def check_bases(checkpoint: Checkpoint, bases: Mapping[str, Mapping[str, str]]) -> None:
    """Refuses a LoRA base model whose digest, of some weights or of all, differs from the one in the checkpoint."""
    for name, then in checkpoint.state.get("bases", {}).items():
        now = bases.get(name, {})
        if any(now.get(key, then[key]) != then[key] for key in ("sample", "digest")):
            raise DgpoError(
                f"the {name}'s base model, {now['source']}, is not the one that the adapter of {checkpoint.path} was "
                "trained on; restore it, or start a new run in another output_dir"
            )


def _changes(old: dict[str, Any], new: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key in (key for key in new if key in old):
        if isinstance(old[key], dict) and isinstance(new[key], dict):
            yield from _changes(old[key], new[key], f"{prefix}{key}.")
        elif old[key] != new[key]:
            yield f"{prefix}{key} was {old[key]!r} and is {new[key]!r}"
