"""Finds the policy to audit, with the settings that the run had at that step."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from megatron_dgpo.checkpoints.best import BestPolicy
from megatron_dgpo.checkpoints.history import read_history
from megatron_dgpo.checkpoints.manifest import MANIFEST, Damaged, read_manifest
from megatron_dgpo.checkpoints.publish import steps_in
from megatron_dgpo.checkpoints.store import Checkpoint
from megatron_dgpo.config.loading import make_config, read_settings
from megatron_dgpo.config.schema import Config, VllmConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.jsonl import read_log
from megatron_dgpo.runtime.placement import launcher_placement

_RESOLVED = "resolved_config.yaml"


class Target(NamedTuple):
    run: Path
    step: int
    policy: Path
    checkpoint: Checkpoint | None
    """This is None if the policy is an export."""
    config: Config
    metrics: dict[str, Any]
    """These are the run's metrics of that step, if it still has them."""


def find_target(path: Path, step: int | None, overrides: Sequence[str]) -> Target:
    """Returns the policy to audit. `path` is a run's folder, or one of the checkpoints and exports in it."""
    nearby = (path, *path.resolve().parents[:2])
    run = next((one for one in nearby if (one / _RESOLVED).exists() and path.is_dir()), None)
    if not run:
        raise DgpoError(f"{path} is neither a run's output folder, which holds {_RESOLVED}, nor a checkpoint in one")
    rows = {int(line.step): line.row() for line in read_log(run / "metrics.jsonl") if line.text[-1:] == b"\n"}
    saved = _saved_policies(run, max(rows, default=0))
    found = [one for one in saved if step in (None, one[0]) and (run is path or one[1].resolve() == path.resolve())]
    if not found:
        steps = ", ".join(map(str, sorted({number for number, _ in saved})))
        raise DgpoError(
            f"{path} has no such policy; " + (f"the run has those of steps {steps}" if steps else "none is saved yet")
        )
    step, policy = max(found, key=lambda one: one[0])

    checkpoint, recorded = None, []
    if (policy / MANIFEST).exists():
        try:
            checkpoint = Checkpoint(policy, step, read_manifest(policy).state)
        except Damaged as fault:
            raise DgpoError(f"the checkpoint {policy} is damaged: {fault}; choose another with --step") from None
        settings = checkpoint.state["config"]
    else:
        then = [record.settings for record in read_history(run) if record.step <= step][-1:]
        recorded = [f"{key}={json.dumps(value)}" for changed in then for key, value in changed.items()]
        settings = read_settings(run / _RESOLVED)
    config = make_config(settings, [*recorded, *_for_this_launch(settings, overrides), *overrides])
    return Target(run, step, policy, checkpoint, config, rows.get(step, {}))


def _for_this_launch(settings: dict[str, Any], overrides: Sequence[str]) -> list[str]:
    """Returns overrides that adapt the run's settings to the audit's ranks, and replace its old vLLM servers.

    Those servers have stopped, so vLLM is colocated with the ranks, unless the user overrides rollout.server.
    """
    changes = ["parallel.data=null"] if launcher_placement() else []
    had_servers = settings.get("rollout", {}).get("server", {}).get("urls")
    if had_servers and not any(one.startswith("rollout.server") for one in overrides):
        colocated = {"engine": "vllm", "max_staleness": 0, "vllm": {"memory_fraction": VllmConfig().memory_fraction}}
        changes.append(f"rollout={json.dumps(colocated)}")
    return [*changes, "rollout.server.urls=[]"]


def _saved_policies(run: Path, last_step: int) -> list[tuple[int, Path]]:
    """Lists (step, folder) for each saved policy. Checkpoints come first, as exports lack an updated reference."""
    saved = [*steps_in(run / "checkpoints", "step-").items(), *steps_in(run / "exports", "step-").items()]
    if record := BestPolicy(run).record():
        saved.append((record["step"], run / "best"))
    if (run / "hf").exists():
        saved.append((last_step, run / "hf"))
    return saved
