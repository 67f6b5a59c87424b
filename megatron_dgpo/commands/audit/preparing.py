"""Checks an audit's inputs and works out its cost, before any model is loaded."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from megatron_dgpo.algorithm.own_rule import load_rule
from megatron_dgpo.checkpoints.lock import check_unlocked
from megatron_dgpo.checkpoints.resume import check_output, check_reference
from megatron_dgpo.commands.audit.budget import DEFAULT_PROMPTS, Budget
from megatron_dgpo.commands.audit.influence import CONTINUATIONS
from megatron_dgpo.commands.audit.records import check_origin
from megatron_dgpo.commands.audit.target import Target
from megatron_dgpo.config.algorithm import CriticConfig
from megatron_dgpo.config.schema import CheckpointConfig, Config, ReportConfig
from megatron_dgpo.data.task import Task
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.peft_files import ADAPTER
from megatron_dgpo.runtime.placement import Placement
from megatron_dgpo.training.job import Job, fit_machine, open_inputs

_GROUP_SIZE = 8  # This stands in for a group of one, which has no advantage.
_SAMPLING = {"temperature", "top_p", "max_response_tokens", "stop", "group_size", "quantization"}


@dataclass(frozen=True)
class Options:
    tokens: int | None = None
    prompts: int | None = None
    rules: Sequence[str] = ()
    output: Path | None = None
    as_json: bool = False


@dataclass(frozen=True)
class Audit:
    target: Target
    options: Options
    job: Job
    """This is the run with the audited policy as its model, and with a reference even if the run needed none."""
    budget: Budget
    origin: dict[str, str]

    def describe_cost(self) -> str:
        budget, config = self.budget, self.target.config
        steps = budget.most_tokens / (budget.length * config.rollout.group_size * config.train.prompts_per_step)
        return (
            f"auditing {self.target.policy}, the policy of step {self.target.step}\n"
            f"cost: up to about {budget.most_tokens:,.0f} generated tokens, as many as in {steps:.2g} training steps; "
            "--budget sets a limit\n"
            f"each prompt gets {budget.group_size} responses of about {budget.length:,.0f} tokens, and one of them "
            f"gets {CONTINUATIONS} continuations before and after about {budget.positions} uncertain tokens, or fewer"
        )


def prepare_audit(target: Target, options: Options, place: Placement | None, on_devices: bool = True) -> Audit:
    """Checks the inputs and returns the audit. Without `on_devices`, it makes only the checks for a login node."""
    run = target.config
    if not run.algorithm.spec.uses_reward:
        raise DgpoError(f"{run.algorithm.name} gives no credit for rewards, so there is nothing to audit")
    if run.rollout.has_turns:
        raise DgpoError("a run with tools or an environment cannot be audited, because their state cannot be branched")
    if run.rollout.replay_path:
        raise DgpoError(
            "replay generates nothing; set rollout.engine=transformers rollout.replay_path=null data.train=..."
        )
    if run.algorithm.reference_moves and not target.checkpoint:
        raise DgpoError(f"this run's reference moves, and {target.policy} does not hold it; audit a checkpoint instead")
    if (every := run.algorithm.reference_reset_every) and target.step % every == 0:
        raise DgpoError(
            f"the reference was reset to the policy at step {target.step}, so every distance is 0; audit a checkpoint "
            "between two resets, or add algorithm.reference_reset_every=null to use the first reference"
        )
    for rule in options.rules:
        if not load_rule(rule):
            raise DgpoError(
                f"--rule takes FILE.py:NAME or MODULE:NAME, not {rule}; the built-in rules are always audited"
            )
    config = _with_the_audited_policy(target, options.output or target.run / "audit" / f"step-{target.step:06}")
    layout = fit_machine(config, place) if on_devices else None
    if not (place and place.rank):
        check_output(config.output_dir)
        if config.rollout.server.urls:  # a live run would be sending its own weights to the same servers
            check_unlocked(target.run)
    job = open_inputs(config, layout)
    assert job.reference and isinstance(job.source, Task)
    if target.checkpoint:
        check_reference(target.checkpoint, run, "reference_sample", job.reference.identity)

    rollout, digests = run.rollout, job.source.digests
    sampling = _SAMPLING | {"top_k"} if rollout.top_k else _SAMPLING
    origin = {
        "weights": job.policy.identity,
        "problems": (digests["order"], digests["content"], run.seed),
        "rewards": (run.reward.model_dump(exclude={"workers", "concurrency"}), sorted(digests["reward"].values())),
        "sampling settings": (rollout.model_dump(include=sampling), job.source.stop_ids),
    }
    digested = {name: hashlib.sha256(repr(value).encode()).hexdigest()[:16] for name, value in origin.items()}
    if not (place and place.rank):
        check_origin(config.output_dir, digested)
    length = target.metrics.get("response/length_mean") or rollout.max_response_tokens
    prompts = options.prompts or (None if options.tokens else DEFAULT_PROMPTS)
    budget = Budget(options.tokens, prompts, config.rollout.group_size, min(length, rollout.max_response_tokens))
    return Audit(target, options, job, budget, digested)


def _with_the_audited_policy(target: Target, folder: Path) -> Config:
    run = target.config
    spec, size = run.algorithm.spec, run.rollout.group_size
    changes: dict[str, dict[str, Any]] = {
        "model": {"path": str(target.policy), "reference_path": run.model.reference_path or run.model.path},
        "data": {"eval": {}},
        "algorithm": {
            "credit": spec.credit if spec.needs_reference else "divergence",
            "advantage": "normalised" if spec.needs_critic else spec.advantage,
        },
        "rollout": {"group_size": size if size > 1 else _GROUP_SIZE, "max_staleness": 0, "routes": False},
        "train": {"dither_masters": False},
    }
    if run.lora.is_on:  # The gradient's cosine is that of the adapter, so the policy must not be merged.
        exported = (target.run if target.policy == target.run / "hf" else target.policy) / ADAPTER
        changes |= {"model": {}, "lora": {"path": str(target.policy if target.checkpoint else exported)}}
    report = ReportConfig(progress_seconds=min(20, run.report.progress_seconds))
    return run.changed(
        **changes, critic=CriticConfig(), checkpoint=CheckpointConfig(), output_dir=folder, report=report
    )
