"""Runs an audit on every rank: it samples, computes the token statistics, and writes audit.json."""

import json
import os
import statistics
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, cast

from megatron_dgpo.checkpoints.lock import claimed
from megatron_dgpo.commands.audit import passes
from megatron_dgpo.commands.audit.influence import Continuations
from megatron_dgpo.commands.audit.preparing import Audit
from megatron_dgpo.commands.audit.records import Records
from megatron_dgpo.commands.audit.rules import rules_to_audit
from megatron_dgpo.commands.audit.sampling import Sampler
from megatron_dgpo.commands.audit.summary import Audited, summarise
from megatron_dgpo.commands.audit.verdict import as_text, verdict
from megatron_dgpo.data.task import Task
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.mcore.checkpoint import load_state
from megatron_dgpo.models.mcore.models import Models, load_models
from megatron_dgpo.models.mcore.process_groups import init_process_groups
from megatron_dgpo.rollout.engines.manager import Workload
from megatron_dgpo.rollout.fixed import FixedRequests
from megatron_dgpo.rollout.live import LiveRollouts
from megatron_dgpo.rollout.selection import has_equal_rewards
from megatron_dgpo.runtime.heartbeat import HEARTBEAT, progress_printer
from megatron_dgpo.runtime.jsonl import replace_text
from megatron_dgpo.runtime.world import World
from megatron_dgpo.samples import WeightedSample, scored
from megatron_dgpo.training.objectives.base import Objective
from megatron_dgpo.training.objectives.credit_rule import CreditRule
from megatron_dgpo.training.recompute import choose_recompute
from megatron_dgpo.training.sources import open_sources

Log = Callable[[str], None]


def run_audit(audit: Audit, world: World) -> None:
    """Runs the audit. Each sample is saved as soon as it exists, so the ranks may be stopped at any moment."""
    job, config = audit.job, audit.job.config
    stdout = os.dup(1)
    if audit.options.as_json:
        os.dup2(2, 1)  # the libraries print too
    with progress_printer(world.rank == 0, config.report.progress_seconds) as log, ExitStack() as cleanup:
        log("\n".join([audit.describe_cost(), *job.notes]))
        if len(set(world.gather(job.policy.identity))) > 1:
            raise DgpoError("the ranks opened different weights, as when a run saves meanwhile; choose one with --step")
        records = None
        if world.rank == 0:
            cleanup.enter_context(claimed(config.output_dir))
            records = Records(config.output_dir, audit.origin)
        pg = cleanup.enter_context(init_process_groups(config.parallel, world.device, config.seed))
        with HEARTBEAT.phase("loading the models"):
            models = load_models(job.policy, job.reference, choose_recompute(job, world, log), pg)
            if models.ema_reference:
                load_state(models.ema_reference, audit.target.policy, 0)
        objective = Objective(config, models)
        task, step = cast(Task, job.source), audit.target.step
        sampler = Sampler(config, task, objective, audit.budget, records, step) if records else None
        _sample(audit, models, sampler, world, log, cleanup)
        with HEARTBEAT.phase("weighing the tokens"):
            result = _measure(audit, models, sampler, world)
        if world.rank == 0:
            result["verdict"] = list(verdict(result, audit.target.config.algorithm))
            path = config.output_dir / "audit.json"
            text = json.dumps(result, allow_nan=False) + "\n"
            replace_text(path, [text])
            log(f"generated {result['tokens']:,} tokens for {result['prompts']} prompts; the results are in {path}\n")
            log(as_text(result))
            with os.fdopen(stdout, "w") as output:
                if audit.options.as_json:
                    output.write(text)


def _sample(audit: Audit, models: Models, sampler: Sampler | None, world: World, log: Log, cleanup: ExitStack) -> None:
    """Generates the samples that are not saved yet. The engine starts only if there are any."""
    rounds = filter(None, sampler.rounds() if sampler else ())
    live = None
    while True:
        work = next(rounds, [])
        if not world.broadcast(bool(work)):  # only rank 0 knows whether there is more
            break
        live = live or cast(LiveRollouts, cleanup.enter_context(open_sources(audit.job, models, world, log)).rollouts)
        workload = Workload(FixedRequests([], print))
        if sampler and live.scorer:
            kind = "groups of responses" if work[0].cut is None else "sets of continuations"
            log(f"sampling {len(work)} {kind}, which makes {sampler.count} prompts so far")
            workload = sampler.workload(work, live.scorer, log)
        with live.weight_sync.serving(stay_awake=True):
            live.weight_sync.engine.manager(workload).run()
    if live:
        live.weight_sync.give_back()


def _measure(audit: Audit, models: Models, sampler: Sampler | None, world: World) -> dict[str, Any]:
    """Runs the models on the samples and computes the audit's results. Rank 0 returns the content of audit.json."""
    target, config = audit.target, audit.job.config
    rows = [sampler.records.groups[prompt] for prompt in range(sampler.count)] if sampler else []
    # The saved rewards hold the length penalty already.
    objective = Objective(config.changed(reward={"overlong_buffer": 0}), models)
    credit = CreditRule(target.config, models.policy.shape.vocab_size)
    if target.config.algorithm.target_weight_std:
        credit.tau = target.metrics.get("tau", credit.tau)
    credit.begin_step(max(1, target.step))

    rows = [row for row in rows if row.rewards[0] is not None]
    groups = scored([row.samples(sampler.prompt(row.prompt).ids) for row in rows if sampler])
    size = config.train.prompts_per_update or config.train.prompts_per_step
    mixed = [group for group in groups if not has_equal_rewards(group)][:size]
    responses, mixed = world.broadcast(([group[0] for group in groups], mixed))
    if not responses:
        raise DgpoError(
            "there is nothing to audit: the budget is too small for one response, or the reward declined all"
        )
    stats = passes.token_statistics(models, responses, size * config.rollout.group_size, world)
    rounding = passes.rounding_share(models, config.model, responses, stats, world)
    spec = target.config.algorithm.spec
    comparable = mixed and not spec.needs_critic and not spec.objective
    cosine = passes.gradient_cosine(models, objective, credit, mixed) if comparable else None
    if not sampler:
        return {}

    audited = []
    for row, group, own in zip(rows, groups, stats, strict=True):
        branches = [one.branches for one in sampler.records.branches[row.prompt].values()]
        continuations = Continuations(sorted(branches), len(group[0].response_ids), group[0].reward)
        advantage = objective.advantages(group)[0] if len(group) > 1 else 0
        variance = statistics.variance(sample.reward for sample in group) if len(group) > 1 else 0
        audited.append(Audited(WeightedSample(group[0], advantage), own, row.spans, continuations, variance))
    decode = partial(sampler.task.tokenizer.decode, special=True)
    return {
        "format": 1,
        "step": target.step,
        "checkpoint": str(target.policy),
        "prompts": len(audited),
        "tokens": sum(map(sampler.records.tokens, range(sampler.count))),
        "gradient_cosine": cosine,
        "rounding_share": rounding,
    } | summarise(audited, rules_to_audit(config, credit, audit.options.rules), decode)
