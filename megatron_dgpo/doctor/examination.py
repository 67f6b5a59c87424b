"""What every rank of `dgpo doctor` does."""

import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import torch

from megatron_dgpo.checkpoints.sharing import blind_nodes
from megatron_dgpo.doctor import dense
from megatron_dgpo.doctor.hardware import check_collectives, check_products, check_versions
from megatron_dgpo.doctor.miniature import Miniature, build_job
from megatron_dgpo.engine.checkpoint import load_policy, snapshot, write_snapshot
from megatron_dgpo.engine.groups import megatron_groups
from megatron_dgpo.engine.models import load_models
from megatron_dgpo.engine.policy import Policy
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.launch.world import World
from megatron_dgpo.monitoring.metrics import StepMetrics
from megatron_dgpo.monitoring.run_log import RunLog
from megatron_dgpo.training.sources import open_sources
from megatron_dgpo.training.trainer import Trainer

# The worst parameter's relative error; the worst response's mean error in log-probability.
_GRADIENT_TOLERANCE = {"float32": 1e-3, "bfloat16": 0.1}
_ENGINE_TOLERANCE = {"float32": 1e-2, "bfloat16": 0.2}


def examine(miniature: Miniature, world: World) -> None:
    started = time.monotonic()

    def say(text: str) -> None:
        if world.rank == 0:
            print(text, flush=True)

    def passed(name: str, report: str) -> None:
        world.barrier()
        say(f"ok  {name:<16} {report}")

    for note in miniature.notes:
        say(f"note: {note}")
    passed("versions", check_versions(world))
    passed("matrix products", check_products(world))
    passed("collectives", check_collectives(world))
    with tempfile.TemporaryDirectory(prefix="dgpo-doctor-") as folder:
        _examine_training(miniature, Path(folder), world, passed)
    say(f"all checks passed in {time.monotonic() - started:.0f} s")


def _examine_training(miniature: Miniature, folder: Path, world: World, passed: Callable[[str, str], None]) -> None:
    job = build_job(miniature, folder)
    with megatron_groups(job.config.parallel, world.device, 0) as groups:
        models = load_models(job.policy, job.reference, job.config, groups)
        with open_sources(job, models, world, lambda _: None) as sources:
            trainer = Trainer(job, world, models, sources, RunLog(job, world))
            passed("gradients", _check_gradients(trainer))
            passed("engine refresh", _check_refresh(trainer))
        if report := _check_checkpoint(models.policy, miniature.output_dir, world):
            passed("checkpoint", report)


def _check_checkpoint(policy: Policy, output_dir: Path | None, world: World) -> str | None:
    """In the run's own folder if that exists. None if the ranks have no folder in common."""
    with ExitStack() as cleanup:
        parent, made = output_dir if output_dir and output_dir.is_dir() else None, None
        if world.rank == 0:
            made = cleanup.enter_context(tempfile.TemporaryDirectory(prefix=".doctor-", dir=parent))
        folder = Path(world.broadcast(made))
        if blind_nodes(folder, world):
            return None
        tensors = [*policy.model.parameters(), *policy.optimizer_tensors()]
        before = [tensor.detach().clone() for tensor in tensors]
        write_snapshot(snapshot(policy), folder, world.host_group)
        world.barrier()
        for tensor in tensors:
            tensor.data.zero_()
        load_policy(policy, folder, policy.updates)
        # Rows of vocabulary padding are not saved; they are 0 from the start, and stay so.
        if not all(world.gather(all(map(torch.equal, tensors, before)))):
            raise DgpoError(f"a checkpoint in {folder.parent} did not restore the weights and the optimizer's state")
    return f"weights and optimizer state come back bit for bit from {folder.parent}"


def _check_gradients(trainer: Trainer) -> str:
    job, world, config = trainer.job, trainer.world, trainer.config
    groups = [
        [replace(one, reward=n % 3) for n, one in enumerate(group)] for group in trainer.rollouts.collect(1).groups
    ]
    for again in (False, True):  # Megatron overlaps its communication only from the second update on
        if again:
            trainer.policy.step(lr=0)
            trainer.policy.keep_old_logprobs(trainer.pack(groups))
        trainer.backward(trainer.pack(groups), StepMetrics(world, counts_tokens=False), first_update=True)
    found = dict(trainer.policy.gradients())
    if world.rank:
        return ""
    policy, reference = (dense.load(folder.path, world.device) for folder in (job.policy, job.reference) if folder)
    exact = dense.gradients(policy, reference, groups)
    errors = {name: float(((found[name] - x).norm() / x.norm()).nan_to_num(1e9)) for name, x in exact.items()}
    worst, tolerance = max(errors, key=errors.__getitem__), _GRADIENT_TOLERANCE[config.model.dtype]
    fused = trainer.policy.model.config.transformer_impl == "transformer_engine"
    setup = (
        f"{config.model.dtype}, {'Transformer Engine' if fused else 'torch'} layers, "
        f"TP{config.parallel.tensor} x PP{config.parallel.pipeline} x DP{config.parallel.data}"
    )
    if errors[worst] > tolerance:
        remedy = "; try model.layer_spec=torch" if fused else ""
        raise DgpoError(f"the gradient of {worst} is off by {errors[worst]:.2g} of its norm ({setup}){remedy}")
    return f"{setup}: every parameter within {errors[worst]:.1g} of float64 (tolerance {tolerance:g})"


def _check_refresh(trainer: Trainer) -> str:
    job, world, config = trainer.job, trainer.world, trainer.config
    trainer.policy.step(lr=0.3 * job.policy.shape.width**-0.5)  # Adam's first step moves each weight by this much
    trainer.models.version = 1
    weights = dict(trainer.policy.weights())
    samples = [sample for group in trainer.rollouts.collect(2).groups for sample in group]
    if world.rank:
        return ""
    new, old = (dense.load(job.policy.path, world.device, state) for state in (weights, None))
    errors = [dense.engine_error(new, sample) for sample in samples]
    moved = statistics.mean(dense.engine_error(old, sample) for sample in samples)
    tolerance = _ENGINE_TOLERANCE[config.model.dtype]
    if not all(error <= tolerance for error in errors):
        raise DgpoError(
            f"after an update, the log-probabilities of rollout.engine {config.rollout.engine} are off by "
            f"{max(errors):.2g}, and by {moved:.2g} from the old weights': its weights were not refreshed"
        )
    if moved < 2 * tolerance:
        raise DgpoError(f"a large update moved the log-probabilities by only {moved:.2g}: the optimizer is not working")
    return (
        f"{config.rollout.engine}: log-probabilities within {max(errors):.1g} of float64 (tolerance {tolerance:g}), "
        f"after an update that moved them by {moved:.2g}"
    )
