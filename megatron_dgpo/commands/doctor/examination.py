"""Runs the checks of `dgpo doctor` on every rank."""

import math
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import torch

from megatron_dgpo.checkpoints.shared_folder import nodes_that_cannot_see
from megatron_dgpo.commands.doctor import dense
from megatron_dgpo.commands.doctor.compilers import check_compilers
from megatron_dgpo.commands.doctor.full_length import check_full_length
from megatron_dgpo.commands.doctor.hardware import check_collectives, check_limits, check_products, check_versions
from megatron_dgpo.commands.doctor.miniature import Miniature, build_job
from megatron_dgpo.commands.doctor.offload import check_offload
from megatron_dgpo.commands.doctor.remote_servers import with_remote_servers
from megatron_dgpo.commands.doctor.speeds import describe_speeds, measure_speeds
from megatron_dgpo.commands.doctor.weight_sync import check_weight_sync
from megatron_dgpo.config.algorithm import AlgorithmConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.mcore.checkpoint import load_state, snapshot, write_snapshot
from megatron_dgpo.models.mcore.models import load_models
from megatron_dgpo.models.mcore.policy import Policy
from megatron_dgpo.models.mcore.process_groups import init_process_groups
from megatron_dgpo.runtime.heartbeat import HEARTBEAT, progress_printer
from megatron_dgpo.runtime.world import World
from megatron_dgpo.samples import Score
from megatron_dgpo.training.evaluation.held_out import HeldOutAccuracy
from megatron_dgpo.training.monitoring.metrics import StepMetrics
from megatron_dgpo.training.monitoring.run_log import RunLog
from megatron_dgpo.training.objectives.base import make_objective
from megatron_dgpo.training.sources import open_sources
from megatron_dgpo.training.trainer import Trainer

_GRADIENT_TOLERANCE = {"float32": 1e-3, "bfloat16": 0.1}  # of the worst parameter's relative error
_COMPILING_MINUTES = 20


class _Checks:
    def __init__(self, world: World, log: Callable[[str], None]) -> None:
        self.world, self.log, self.warnings = world, log, 0

    def run(self, name: str, check: Callable[[], str | tuple[str, list[str]] | None]) -> None:
        """Runs a check, which raises an error or returns a report and any warnings. None means it does not apply."""
        with HEARTBEAT.phase(f"the doctor's check of {name}", _COMPILING_MINUTES):
            found = check()
            self.world.barrier()
        report, warnings = found if isinstance(found, tuple) else (found, [])
        self.warnings += len(warnings)
        if report:
            self.log(f"{'--' if report.startswith('left out') else 'ok'}  {name:<16} {report}")
        for warning in warnings:
            self.log(f"warning: {warning}")


def examine(miniature: Miniature, world: World) -> None:
    started = time.monotonic()
    with progress_printer(world.rank == 0, 60) as log, tempfile.TemporaryDirectory(prefix="dgpo-doctor-") as folder:
        for note in miniature.notes:
            log(f"note: {note}")
        checks = _Checks(world, log)
        checks.run("versions", lambda: check_versions(world))
        checks.run("limits", lambda: check_limits(world))
        checks.run("compilers", lambda: check_compilers(miniature.config, world))
        checks.run("matrix products", lambda: check_products(world))
        checks.run("collectives", lambda: check_collectives(world))
        checks.run("speeds", lambda: describe_speeds(measure_speeds(world)))
        _examine_training(miniature, Path(folder), world, checks)
        remark = f", with {checks.warnings} warning(s)" if checks.warnings else ""
        log(f"all checks passed in {time.monotonic() - started:.0f} s{remark}")


def _examine_training(miniature: Miniature, folder: Path, world: World, checks: _Checks) -> None:
    job = build_job(miniature, folder)
    with init_process_groups(job.config.parallel, world.device, 0) as pg, ExitStack() as cleanup:
        if real := miniature.real:
            checks.run("full length", lambda: check_full_length(*real, pg, world))
        models = load_models(job.policy, job.reference, job.config, pg)
        job = with_remote_servers(job, world, cleanup)
        urls = job.config.rollout.server.urls
        reach = f"; the weights reached {len(urls)} other node(s)" if urls else ""
        with open_sources(job, models, world, lambda _: None) as sources:
            trainer = Trainer(job, world, models, sources, RunLog(job, world))
            checks.run("gradients", lambda: _check_gradients(trainer, miniature.own_loss))
            checks.run("weight sync", lambda: check_weight_sync(trainer) + reach)
            held_out = sources.held_out
            if real and isinstance(held_out, HeldOutAccuracy):
                checks.run("offload", lambda: check_offload(*real, pg, world, held_out.weight_sync.serving))
        checks.run("checkpoint", lambda: _check_checkpoint(models.policy, miniature.output_dir, world))


def _check_checkpoint(policy: Policy, output_dir: Path | None, world: World) -> str | None:
    """Saves and reloads a checkpoint, in the run's folder if it exists. Returns None if the ranks share no folder."""
    with ExitStack() as cleanup:
        parent = output_dir if output_dir and output_dir.is_dir() else None
        made = None
        if world.rank == 0:
            made = cleanup.enter_context(tempfile.TemporaryDirectory(prefix=".doctor-", dir=parent))
        folder = Path(world.broadcast(made))
        if nodes_that_cannot_see(folder, world):
            return None
        tensors = [*(one for one in policy.model.parameters() if one.requires_grad), *policy.optimizer_tensors()]
        before = [tensor.detach().clone() for tensor in tensors]
        write_snapshot(snapshot(policy), folder, world)
        world.barrier()
        for tensor in tensors:
            tensor.data.zero_()
        load_state(policy, folder, policy.updates)
        # Rows of vocabulary padding are not saved; they are 0 from the start, and stay so.
        if not all(world.gather(all(map(torch.equal, tensors, before)))):
            raise DgpoError(f"a checkpoint in {folder.parent} did not restore the weights and the optimizer's state")
    return f"weights and optimizer state come back bit for bit from {folder.parent}"


def _check_gradients(trainer: Trainer, own_loss: AlgorithmConfig | None) -> str:
    job, world, config, policy = trainer.job, trainer.world, trainer.config, trainer.policy
    algorithm = own_loss or config.algorithm
    usual_objective = trainer.objective
    trainer.objective = make_objective(config.changed(algorithm=algorithm), trainer.models)
    sampled = trainer.rollouts.collect(1).groups
    repeats = 2 if policy.pg.data.size() > len(sampled) else 1  # a rank needs two responses to share a prompt
    groups = [[replace(one, score=Score(n % 3)) for n, one in enumerate(group * repeats)] for group in sampled]

    def gradients(least_saving: float | None) -> dict[str, torch.Tensor]:
        policy.least_saving = least_saving
        trainer.backward(trainer.pack(groups), StepMetrics(world, counts_tokens=False), first_update=True)
        return dict(policy.gradients())

    shares = policy.least_saving is not None
    first = gradients(-math.inf if shares else None)
    policy.step(lr=0)  # Megatron overlaps its communication only from the second update on
    policy.keep_old_logprobs(trainer.pack(groups))
    second = gradients(None)
    trainer.objective = usual_objective
    if world.rank:
        return ""
    old, reference = (dense.load(folder, world.device) for folder in (job.policy, job.reference) if folder)
    exact = dense.adapter_gradients(dense.gradients(old, reference, groups, algorithm), job.policy, world.device)
    tolerance = _GRADIENT_TOLERANCE[config.model.dtype]
    fused = policy.model.config.transformer_impl == "transformer_engine"
    setup = f"{config.model.dtype}, {'Transformer Engine' if fused else 'torch'} layers, {config.parallel.layout}"
    features = {
        "LoRA": config.lora.is_on,
        "exact KL": algorithm.spec.differentiates_reference,
        "entropy bonus": algorithm.spec.entropy_coef,
        algorithm.name: algorithm.name != "dgpo",
    }
    setup += "".join(f", {name}" for name, is_used in features.items() if is_used)

    def worst_error(found: dict[str, torch.Tensor], remedy: str) -> float:
        errors = {name: (found[name] - x).norm() / x.norm().clamp(min=1e-30) for name, x in exact.items()}
        error, name = max((float(error.nan_to_num(1e9)), name) for name, error in errors.items())
        if error > tolerance:
            raise DgpoError(f"the gradient of {name} is off by {error:.2g} of its norm ({setup}){remedy}")
        return error

    error = worst_error(second, "; try model.layer_spec=torch" if fused else "")
    error = max(error, worst_error(first, " with shared prompts; try train.share_prompts=false" if shares else ""))
    both = ", with and without shared prompts" if shares else ""
    return f"{setup}: every parameter within {error:.1g} of float64 (tolerance {tolerance:g}){both}"
