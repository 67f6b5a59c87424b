"""Checks a configuration against its models, its data and its ranks, before any model is loaded."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from importlib.util import find_spec
from typing import Any

import psutil
import torch

from megatron_dgpo.algorithm.own_rule import load_rule
from megatron_dgpo.checkpoints.branch import first_reference, is_branch_point
from megatron_dgpo.checkpoints.resume import check_output, check_writable, find_resume
from megatron_dgpo.checkpoints.stale import StaleResults
from megatron_dgpo.checkpoints.store import Checkpoint
from megatron_dgpo.checkpoints.verify import agree_on_resume
from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.chat_template import read_chat_template
from megatron_dgpo.data.same_tokenizer import check_same_tokenizer
from megatron_dgpo.data.task import Task, load_task
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.critic import open_critic
from megatron_dgpo.models.files.folder import ModelFolder, open_model
from megatron_dgpo.models.files.lora import lora_notes, new_adapter, starting_adapter, with_adapter
from megatron_dgpo.models.files.setting_notes import setting_notes
from megatron_dgpo.models.files.shape import ModelShape
from megatron_dgpo.rewards.correctness import Correctness
from megatron_dgpo.rollout.engines.vllm.settings import check_servers, check_vllm_device, check_vllm_settings
from megatron_dgpo.rollout.replay import Replay
from megatron_dgpo.runtime.devices import may_share_gpus
from megatron_dgpo.runtime.placement import Placement
from megatron_dgpo.runtime.world import World

_MOST_PADDING_ROWS = 1024


@dataclass(frozen=True)
class Job:
    config: Config
    """Here `parallel.data` is always set."""
    policy: ModelFolder
    reference: ModelFolder | None
    """This is None if the algorithm needs no reference."""
    source: Task | Replay
    notes: list[str]
    """These messages are printed when the run starts."""
    checkpoint: Checkpoint | None = None
    """The run resumes from this. Before `verified`, it is only a candidate, and a launcher's other ranks have none."""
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
        decider = "/".join(filter(None, Correctness(self.config.reward).deciders[0]))
        own = None if is_branch_point(self.config, checkpoint) else checkpoint  # a branch's folder has no results yet
        return StaleResults(self.config, own, self.describe(), decider)


def prepare_job(config: Config, place: Placement | None = None) -> Job:
    """Checks the configuration and returns its job. `place` is given if torchrun or srun started this rank."""
    config = check_devices(config.as_trained(), place)
    if place and place.rank:  # only rank 0 reads the checkpoints, to spare the file system
        check_writable(config.output_dir)  # the lock is not checked, because this job's rank 0 may already hold it
        return open_inputs(config)
    return check_job(config)


def check_devices(config: Config, place: Placement | None) -> Config:
    """Checks that this job's ranks and devices suit the configuration, and returns it with `parallel.data` set."""
    config = fit_ranks(config, place.size if place else None)
    check_layer_spec(config)
    check_vllm_device(config)
    if config.rollout.engine == "vllm_server":
        check_servers(config, place.local_size if place else config.parallel.ranks)
    return config


def check_job(config: Config) -> Job:
    """Runs every check that is possible on a login node, which has none of the job's devices."""
    check_output(config.output_dir)
    job = open_inputs(config.as_trained())
    notes: list[str] = []
    checkpoint = find_resume(job.config, job.describe, notes.append)
    return job._resuming(checkpoint, [*notes, *job.stale_results(checkpoint).notes()])


def open_inputs(config: Config) -> Job:
    """Opens the model folders and the data, and checks that they fit the configuration."""
    model = config.model
    if not config.data.train and not config.rollout.replay_path:
        raise DgpoError("data.train must name at least one file")
    if config.report.wandb_project and find_spec("wandb") is None:
        raise DgpoError("report.wandb_project needs Weights & Biases: install this package's extra, '.[wandb]'")
    spec = config.algorithm.spec
    load_rule(spec.credit)
    policy = reference = open_model(model.path, config.parallel, model)
    notes: list[str] = []
    if spec.needs_reference and not model.reference_path and not config.lora.is_on:
        config = config.changed(model={"reference_path": first_reference(config, policy.identity, notes.append)})
        model = config.model
    if model.reference_path and spec.needs_reference:
        reference = open_model(model.reference_path, config.parallel, model)
        check_same_tokenizer(policy, reference, spec.kl_estimator == "exact", notes.append)
    critic = open_critic(config.critic.path or model.path, config.parallel, model) if spec.needs_critic else None
    positions = check_shapes(config, policy.shape, reference.shape, critic.shape if critic else None)

    if config.rollout.engine in ("vllm", "vllm_server"):
        check_vllm_settings(config, policy.shape)

    _check_keep_best(config, notes.append)
    notes += setting_notes(config, policy)
    if adapter := starting_adapter(config.lora, policy.shape, config.seed, policy):
        policy = with_adapter(policy, adapter, model.path)
        notes += lora_notes(config, policy.shape, adapter)
        if critic:
            own = new_adapter(adapter.lora, critic.shape, config.seed + 1)
            critic = with_adapter(critic, own, config.critic.path or model.path)
    source: Task | Replay
    if config.rollout.replay_path:
        source = Replay(config.rollout.replay_path, policy.shape, config)
        config = _fit_replay(config, source)
        check_length(config, source.longest, positions, f"the longest sequence in {source.path}", "")
        if spec.needs_groups and all(len(rows) == 1 for step in source.offsets.values() for rows in step.values()):
            raise DgpoError(f"every group in {source.path} has one response, so every advantage would be 0")
        policy = replace(policy, stop_ids=tuple(config.rollout.stop_token_ids or ()))
        if config.data.eval:
            notes.append("replay generates nothing, so data.eval is not scored")
    else:
        source = load_task(config, policy, notes.append, positions=positions)
        config = _fit_epochs(config, len(source.train), notes.append)
        if spec.generates:
            check_prompt_lengths(config, source, positions)
        policy = replace(policy, stop_ids=tuple(source.stop_ids))
    policy = replace(policy, chat_template=read_chat_template(config.data))
    others = {"critic": critic} if critic else {}
    return Job(config, policy, reference if spec.needs_reference else None, source, notes, others=others)


def _check_keep_best(config: Config, note: Callable[[str], None]) -> None:
    if (key := config.checkpoint.keep_best) is None:
        return
    if (name := key.split("/")[1]) not in ("*", *config.data.eval):
        raise DgpoError(f"checkpoint.keep_best is {key}, but data.eval has no set {name}: {list(config.data.eval)}")
    if not config.data.eval or config.rollout.replay_path:
        note("nothing is evaluated, so checkpoint.keep_best keeps no policy")
    elif not config.eval.every:
        note("warning: without eval.every, checkpoint.keep_best chooses only between the first policy and the last")


def check_shapes(config: Config, policy: ModelShape, reference: ModelShape, critic: ModelShape | None) -> int:
    """Checks that the models fit together, and returns the longest sequence that all of them support."""
    if not policy.experts and (config.parallel.expert > 1 or config.rollout.routes):
        setting = "rollout.routes" if config.rollout.routes else "parallel.expert"
        raise DgpoError(f"{setting} is for a mixture of experts, and the policy is dense")
    if policy.experts and policy.experts.count > 256 and config.rollout.routes:
        raise DgpoError(f"rollout.routes supports up to 256 experts, but the policy has {policy.experts.count}")
    if critic and critic.vocab_size < policy.vocab_size:
        raise DgpoError(
            f"the critic has a vocabulary of {critic.vocab_size}, and must read the policy's {policy.vocab_size}"
        )
    if config.algorithm.reference_moves and replace(reference, max_positions=policy.max_positions) != policy:
        raise DgpoError("a moving reference must have the policy's shape, but model.reference_path has another")
    if abs(reference.vocab_size - policy.vocab_size) > _MOST_PADDING_ROWS:
        raise DgpoError(
            f"the policy has a vocabulary of {policy.vocab_size} and the reference one of "
            f"{reference.vocab_size}, which is more than a difference in padding; they must share a tokenizer"
        )
    return min(shape.max_positions for shape in (policy, reference, critic or policy))


def fit_ranks(config: Config, launched: int | None) -> Config:
    parallel = config.parallel
    replica, least = parallel.layout.replica, parallel.layout.lockstep
    data = parallel.data or (max(1, launched // replica) if launched else least)
    if launched is not None and launched != replica * data:
        wanted = f"x parallel.data {data} makes {replica * data}" if parallel.data else "does not divide that"
        raise DgpoError(
            f"the launcher started {launched} rank(s), but parallel.tensor {parallel.tensor} "
            + f"x parallel.context {parallel.context} " * (parallel.context > 1)
            + f"x parallel.pipeline {parallel.pipeline} {wanted}"
        )
    if data % least:
        raise DgpoError(
            f"parallel.expert ({parallel.expert}) must divide the {replica * data // parallel.pipeline} rank(s) "
            "that the launcher started for each pipeline stage"
        )
    needs_own_gpus = launched is None and torch.cuda.is_available() and not may_share_gpus()
    if needs_own_gpus and replica * data > torch.cuda.device_count():
        raise DgpoError(
            f"the layout needs {replica * data} GPUs and this machine has {torch.cuda.device_count()}; "
            "shrink it, start it with torchrun or srun, or set CUDA_VISIBLE_DEVICES= to use CPUs"
        )
    return config.changed(parallel={"data": data})


def check_layer_spec(config: Config) -> None:
    if config.model.layer_spec != "transformer_engine":
        return
    if not torch.cuda.is_available() or find_spec("transformer_engine") is None or config.model.dtype != "bfloat16":
        raise DgpoError("model.layer_spec transformer_engine needs CUDA, Transformer Engine and model.dtype bfloat16")


def _fit_replay(config: Config, replay: Replay) -> Config:
    """Takes the number of prompts in a step from the replay file, and refuses settings that contradict it."""
    train = config.train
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
    return config.changed(train={"prompts_per_step": len(replay.offsets[1])})


def _fit_epochs(config: Config, problems: int, note: Callable[[str], None]) -> Config:
    """Turns train.epochs into train.steps, which is what the run's checkpoints and settings record."""
    if not (epochs := config.train.epochs):
        return config
    steps = math.ceil(round(epochs * problems / config.train.prompts_per_step, 6))
    note(f"{epochs:g} epoch(s) of {problems} rows are {steps} steps of {config.train.prompts_per_step}")
    if config.rollout.dynamic_sampling or config.rollout.skip_settled:
        note("warning: train.epochs counts the prompts that are trained on, so those that are dropped add more epochs")
    return config.changed(train={"steps": steps, "epochs": None})


def check_prompt_lengths(config: Config, task: Task, positions: int) -> None:
    for name, prompts in [("data.train", task.train), *task.benchmarks.items()]:
        if prompts:
            longest, trained = max(len(prompt.ids) for prompt in prompts), prompts is task.train
            section = "rollout" if trained or not config.eval.max_response_tokens else "eval"
            limit = getattr(config, section).max_response_tokens
            what = f"the longest prompt of {name} ({longest} tokens) with {section}.max_response_tokens ({limit})"
            remedy = f"lower {section}.max_response_tokens, " + "set data.max_prompt_tokens, " * trained + "or "
            check_length(config, longest + limit, positions, what, remedy, trained)


def check_length(config: Config, tokens: int, positions: int, what: str, remedy: str, trained: bool = True) -> None:
    if tokens > positions:
        raise DgpoError(
            f"{what} needs {tokens} positions and the model has {positions}; {remedy}raise model.max_positions"
        )
    budget, multiple = config.train.max_tokens_per_microbatch, config.parallel.layout.token_multiple
    needed = -(-(tokens - 1) // multiple) * multiple
    if trained and needed > budget:
        raise DgpoError(
            f"{what} does not fit train.max_tokens_per_microbatch ({budget}); {remedy}raise that to at least {needed}"
        )
