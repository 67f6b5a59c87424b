"""Turns the requested settings into a job: its resolved settings, its model folders and its data. It loads no model."""

import json
from dataclasses import asdict, dataclass, field, replace
from importlib.util import find_spec
from typing import Any

import psutil

from megatron_dgpo.algorithm.own_rule import load_rule
from megatron_dgpo.checkpoints.branch import is_branch_point
from megatron_dgpo.checkpoints.resume import check_output, check_writable, find_resume
from megatron_dgpo.checkpoints.stale import StaleResults
from megatron_dgpo.checkpoints.store import Checkpoint
from megatron_dgpo.checkpoints.verify import agree_on_resume
from megatron_dgpo.config.layout import Layout
from megatron_dgpo.config.resolved import ResolvedConfig
from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.chat_template import read_chat_template
from megatron_dgpo.data.same_tokenizer import check_same_tokenizer
from megatron_dgpo.data.task import Task, load_task
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.critic import open_critic
from megatron_dgpo.models.files.folder import ModelFolder, open_model
from megatron_dgpo.models.files.lora import lora_notes, new_adapter, starting_adapter, with_adapter
from megatron_dgpo.models.files.setting_notes import setting_notes
from megatron_dgpo.rewards.correctness import Correctness
from megatron_dgpo.rollout.engines.vllm.settings import check_servers, check_vllm_settings
from megatron_dgpo.rollout.replay import Replay
from megatron_dgpo.runtime.placement import Placement
from megatron_dgpo.runtime.world import World
from megatron_dgpo.training.checks import (
    check_devices,
    check_keep_best,
    check_prompt_lengths,
    check_replay,
    check_shapes,
)
from megatron_dgpo.training.resolve import resolve_layout, resolve_reference, resolve_replayed_prompts, resolve_steps


@dataclass(frozen=True)
class Job:
    config: ResolvedConfig
    policy: ModelFolder
    reference: ModelFolder | None
    """This is None if the algorithm needs no reference."""
    source: Task | Replay
    notes: list[str]
    """These messages are printed when the run starts."""
    checkpoint: Checkpoint | None = None
    """The run resumes from this. Until `verified` has run, it is unchecked, and a launcher's other ranks lack it."""
    started: float = field(default_factory=lambda: psutil.Process().create_time())
    """This is when the command started, in seconds since the epoch."""
    others: dict[str, ModelFolder] = field(default_factory=dict)
    """These are the models that the objective trains beside the policy, by name."""
    resume_notes: tuple[str, ...] = ()
    """These are the `notes` that concern the checkpoint."""

    def verified(self, world: World) -> "Job":
        """Returns the job with the newest checkpoint whose shards are intact. Every rank must call it."""
        return self._resuming(*agree_on_resume(self.config, self.describe, world))

    def _resuming(self, checkpoint: Checkpoint | None, notes: list[str]) -> "Job":
        others = [note for note in self.notes if note not in self.resume_notes]
        return replace(self, checkpoint=checkpoint, notes=others + notes, resume_notes=tuple(notes))

    def describe(self) -> dict[str, Any]:
        """Returns what a checkpoint records about its run. It omits `max_positions`, which a user may raise later."""
        models = {"policy": self.policy, "reference": self.reference} | self.others
        shapes = {name: asdict(one.shape) | {"max_positions": None} for name, one in models.items() if one}
        adapters = {name: one.adapter for name, one in models.items() if one and one.adapter}
        return {
            "config": self.config.model_dump(mode="json"),
            "shapes": json.loads(json.dumps(shapes)),
            "bases": {name: {"source": one.base, "sample": one.base_identity} for name, one in adapters.items()},
            "reference_sample": self.reference.identity if self.reference else None,
            "inputs": self.source.digests if isinstance(self.source, Task) else None,
        }

    def stale_results(self, checkpoint: Checkpoint | None) -> StaleResults:
        decider = Correctness(self.config.reward).decider
        own = None if is_branch_point(self.config, checkpoint) else checkpoint  # a branch's folder has no results yet
        return StaleResults(self.config, own, self.describe(), decider)


def prepare_job(requested: Config, place: Placement | None = None) -> Job:
    """Checks the configuration and returns its job. `place` is given if torchrun or srun started this rank."""
    layout = fit_machine(requested, place)
    if place and place.rank:  # only rank 0 reads the checkpoints, to spare the file system
        check_writable(requested.output_dir)  # the lock is not checked, because this job's rank 0 may already hold it
        return open_inputs(requested, layout)
    return check_job(requested, layout)


def fit_machine(requested: Config, place: Placement | None) -> Layout:
    """Returns the layout of this job's ranks, after checking that their devices suit the configuration."""
    config, layout = requested.for_training(), resolve_layout(requested.parallel, place)
    check_devices(config, layout, place)
    if config.rollout.engine_spec.on_servers:
        check_servers(config, place.local_size if place else layout.ranks)
    return layout


def check_job(requested: Config, layout: Layout | None = None) -> Job:
    """Runs every check that is possible on a login node, which has none of the job's devices."""
    check_output(requested.output_dir)
    job = open_inputs(requested, layout)
    notes: list[str] = []
    checkpoint = find_resume(job.config, job.describe, notes.append)
    return job._resuming(checkpoint, [*notes, *job.stale_results(checkpoint).notes()])


def open_inputs(requested: Config, layout: Layout | None = None) -> Job:
    """Opens the model folders and the data, checks that they fit the configuration, and resolves its settings."""
    config = requested.for_training()
    model, spec = config.model, config.algorithm.spec
    if layout is None and config.parallel.data:
        layout = config.parallel.layout
    if not config.data.train and not config.rollout.replay_path:
        raise DgpoError("data.train must name at least one file")
    if config.report.wandb_project and find_spec("wandb") is None:
        raise DgpoError("report.wandb_project needs Weights & Biases: install this package's extra, '.[wandb]'")
    load_rule(spec.credit)

    notes: list[str] = []
    policy = reference = open_model(model.path, config.parallel, model)
    reference_path = resolve_reference(config, policy, notes.append)
    if reference_path and spec.needs_reference:
        reference = open_model(reference_path, config.parallel, model)
        check_same_tokenizer(policy, reference, spec.kl_estimator == "exact", notes.append)
    critic = open_critic(config.critic.path or model.path, config.parallel, model) if spec.needs_critic else None
    positions = check_shapes(config, policy.shape, reference.shape, critic.shape if critic else None)
    if config.rollout.engine_spec.uses_vllm:
        check_vllm_settings(config, policy.shape, layout.ranks if layout else None)
    check_keep_best(config, notes.append)
    notes += setting_notes(config, policy)
    if adapter := starting_adapter(config.lora, policy.shape, config.seed, policy):
        policy = with_adapter(policy, adapter, model.path)
        notes += lora_notes(config, policy.shape, adapter)
        if critic:
            own = new_adapter(adapter.lora, critic.shape, config.seed + 1)
            critic = with_adapter(critic, own, config.critic.path or model.path)

    source: Task | Replay
    steps, prompts_per_step = config.train.steps, config.train.prompts_per_step
    if config.rollout.replay_path:
        source = Replay(config.rollout.replay_path, policy.shape, config)
        prompts_per_step = resolve_replayed_prompts(config.train, source)
        check_replay(config, source, positions, notes.append)
        stop_ids = config.rollout.stop_token_ids or ()
    else:
        source = load_task(config, policy, notes.append, positions=positions)
        steps = resolve_steps(config, len(source.train), notes.append)
        if spec.generates:
            check_prompt_lengths(config, source, positions)
        stop_ids = source.stop_ids
    policy = replace(policy, stop_ids=tuple(stop_ids), chat_template=read_chat_template(config.data))

    resolved = ResolvedConfig.of(
        config,
        data_parallel=layout.data if layout else None,
        reference_path=reference_path,
        steps=steps,
        prompts_per_step=prompts_per_step,
    )
    others = {"critic": critic} if critic else {}
    return Job(resolved, policy, reference if spec.needs_reference else None, source, notes, others=others)
