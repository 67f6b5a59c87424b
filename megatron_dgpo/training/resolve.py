"""Works out the values that the requested settings leave open. `ResolvedConfig` holds the results."""

import math
from collections.abc import Callable
from dataclasses import replace

from megatron_dgpo.checkpoints.branch import first_reference
from megatron_dgpo.config.layout import Layout
from megatron_dgpo.config.schema import Config, ParallelConfig, TrainConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.folder import ModelFolder
from megatron_dgpo.rollout.replay import Replay
from megatron_dgpo.runtime.placement import Placement


def resolve_layout(parallel: ParallelConfig, place: Placement | None) -> Layout:
    """Returns the layout of a launcher's ranks, or without a launcher the smallest one that the settings allow."""
    layout = parallel.layout
    if place is None:
        return layout
    layout = replace(layout, data=parallel.data or max(1, place.size // layout.replica))
    if place.size != layout.ranks:
        context = f" x parallel.context {parallel.context}" if parallel.context > 1 else ""
        wanted = f"x parallel.data {layout.data} makes {layout.ranks}" if parallel.data else "does not divide that"
        raise DgpoError(
            f"the launcher started {place.size} rank(s), but parallel.tensor {parallel.tensor}{context} "
            f"x parallel.pipeline {parallel.pipeline} {wanted}"
        )
    if layout.data % layout.lockstep:
        raise DgpoError(
            f"parallel.expert ({parallel.expert}) must divide the {layout.ranks // parallel.pipeline} rank(s) "
            "that the launcher started for each pipeline stage"
        )
    return layout


def resolve_reference(config: Config, policy: ModelFolder, note: Callable[[str], None]) -> str | None:
    """Returns model.reference_path. If that is unset, a run with checkpoint.start_from inherits the old reference."""
    is_open = config.algorithm.spec.needs_reference and not config.model.reference_path and not config.lora.is_on
    if is_open and config.checkpoint.start_from:
        return first_reference(config, policy.identity, note)
    return config.model.reference_path


def resolve_steps(config: Config, problems: int, note: Callable[[str], None]) -> int:
    """Returns train.steps, or the steps that train.epochs makes of this many problems."""
    train = config.train
    if not train.epochs:
        return train.steps
    steps = math.ceil(round(train.epochs * problems / train.prompts_per_step, 6))
    note(f"{train.epochs:g} epoch(s) of {problems} rows are {steps} steps of {train.prompts_per_step}")
    if config.rollout.dynamic_sampling or config.rollout.skip_settled:
        note("warning: train.epochs counts the prompts that are trained on, so those that are dropped add more epochs")
    return steps


def resolve_replayed_prompts(train: TrainConfig, replay: Replay) -> int:
    """Returns the number of prompts in a step of the replay file, and refuses settings that contradict the file."""
    for step in range(1, train.steps + 1):
        count = len(replay.offsets.get(step, ()))
        if not count:
            remedy = f"; set train.steps={step - 1}" if step > 1 else ""
            raise DgpoError(f"train.steps is {train.steps}, but {replay.path} has no step {step}{remedy}")
        if "prompts_per_step" in train.model_fields_set and count != train.prompts_per_step:
            raise DgpoError(
                f"train.prompts_per_step is {train.prompts_per_step}, "
                f"but step {step} of {replay.path} has {count} groups"
            )
        if count % (train.prompts_per_update or count):
            raise DgpoError(
                f"train.prompts_per_update ({train.prompts_per_update}) must divide "
                f"the {count} groups of step {step} in {replay.path}"
            )
    return len(replay.offsets[1])
