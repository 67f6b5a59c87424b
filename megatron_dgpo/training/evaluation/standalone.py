"""Runs `dgpo eval`, in which the engine takes its weights from a model folder and no trainer is started."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from megatron_dgpo.checkpoints.lock import check_unlocked, claimed
from megatron_dgpo.checkpoints.resume import check_output
from megatron_dgpo.config.lora import LoraConfig
from megatron_dgpo.config.schema import Config, ParallelConfig
from megatron_dgpo.data.task import Task, load_task
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.folder import ModelFolder, newest_policy, open_model
from megatron_dgpo.models.files.lora import starting_adapter
from megatron_dgpo.models.files.merging import MergedFiles
from megatron_dgpo.rewards.scoring import Scorers
from megatron_dgpo.rollout.agent_loop import open_agent_loop
from megatron_dgpo.rollout.engines.factory import open_engine
from megatron_dgpo.rollout.engines.vllm.settings import check_servers, check_vllm_device, check_vllm_settings
from megatron_dgpo.rollout.weight_sync import WeightSync
from megatron_dgpo.runtime.heartbeat import HEARTBEAT, progress_printer
from megatron_dgpo.runtime.placement import Placement
from megatron_dgpo.runtime.world import World
from megatron_dgpo.training.checks import check_prompt_lengths
from megatron_dgpo.training.evaluation.evaluator import Evaluator, sampling_identity
from megatron_dgpo.training.evaluation.generations import SETTINGS, write_json
from megatron_dgpo.training.evaluation.table import score_table


@dataclass(frozen=True)
class Evaluation:
    config: Config
    model: ModelFolder
    task: Task
    notes: list[str]

    def __call__(self, world: World) -> None:
        config, folder = self.config, self.config.output_dir
        with progress_printer(world.rank == 0, config.report.progress_seconds) as log, ExitStack() as cleanup:
            if world.rank == 0:
                cleanup.enter_context(claimed(folder))
            if len(set(world.gather(self.model.identity))) > 1:
                raise DgpoError("the ranks opened different weights, as when a run saves meanwhile; start again")
            evaluator = Evaluator(config, self.task, folder, world)
            missing, total = evaluator.find_missing(self.model.identity), len(evaluator.requests)
            log("\n".join([*self.notes, f"evaluating {self.model.path}: {missing} of {total} responses to generate"]))
            if world.rank == 0:
                write_json(folder / SETTINGS, self._settings())
            if missing:
                weights = _SavedWeights(self.model, getattr(torch, config.model.dtype), world.device)
                engine = cleanup.enter_context(open_engine(self.model, config, self.task, weights, world, log))
                agent_loop = cleanup.enter_context(
                    open_agent_loop(config.rollout, self.task.chat, engine.loop, world.rank)
                )
                world.end_start_up()  # from here on, a stop must close the environments
                evaluator.generate(WeightSync(engine, weights, world), agent_loop)
            scorers = cleanup.enter_context(closing(Scorers(self.task.rewards))) if world.rank == 0 else None
            scores = evaluator.score(scorers)
            log(f"{score_table(scores)}\ngenerations and scores are in {folder}")

    def _settings(self) -> dict[str, Any]:
        rollout = {"engine", "max_response_tokens"}
        if self.task.chat:
            rollout |= {"tools", "environment", "max_turns"}
        rollout |= {name for name in ("stop", "max_turn_tokens", "quantization") if getattr(self.config.rollout, name)}
        sampling = {"samples", "temperature", "top_p"}
        sampling |= {name for name in ("top_k", "max_response_tokens") if getattr(self.config.eval, name)}
        shown = {"seed": True, "eval": sampling, "rollout": rollout, "model": {"dtype"}}
        if self.config.lora.path:
            shown["lora"] = {"path"}
        return self.config.model_dump(mode="json", include=shown) | {"evaluated": str(self.model.path.resolve())}  # type: ignore[arg-type]


def prepare_evaluation(
    config: Config, place: Placement | None, source: str | None, output: Path | None, adapted: bool = False
) -> Evaluation:
    """Checks the settings, opens the model folder and the data, and returns the evaluation to run.

    The model is `source`, or else the newest policy in output_dir, or else model.path with any lora.path merged in.
    For the first two, lora.path is merged only if `adapted` is true, since they may include that adapter already.
    """
    if not config.data.eval:
        raise DgpoError("there is nothing to evaluate on; name a benchmark with --data FILE or data.eval.NAME=FILE")
    engine = config.rollout.engine_spec
    if not engine.generates:
        raise DgpoError("replay generates nothing; set rollout.engine=transformers rollout.replay_path=null")
    notes: list[str] = []
    ran = (config.output_dir / "resolved_config.yaml").exists()
    adapted = bool(config.lora.path) and (adapted or not (source or ran))
    if config.lora.path and source and not adapted:
        notes.append("lora.path is not applied to this model; give it on the command line if it should be")
    config = config if adapted else config.changed(lora=LoraConfig())
    source = newest_policy(source or (str(config.output_dir) if ran else config.model.path), notes.append)
    config = config.changed(parallel=_replicas(config, place))
    model = open_model(source, None, config.model)
    if adapter := starting_adapter(config.lora, model.shape, 0, model):
        model = replace(model, files=MergedFiles(model.files, adapter, getattr(torch, config.model.dtype)))
        notes.append(f"the adapter {config.lora.path} is merged into the model")
    if engine.uses_vllm:
        check_vllm_settings(config, model.shape, config.parallel.ranks)
        check_vllm_device(config)
    if engine.on_servers:
        if config.rollout.server.urls:  # a live run would be sending its own weights to the same servers
            check_unlocked(config.output_dir)
        check_servers(config, place.local_size if place else 1)
    task = load_task(config, model, notes.append, training=False)
    check_prompt_lengths(config, task, model.shape.max_positions)

    output = output or config.output_dir / "eval" / f"model-{sampling_identity(config, task, model.identity)}"
    check_output(output)
    return Evaluation(config.changed(output_dir=output), model, task, notes)


def _replicas(config: Config, place: Placement | None) -> ParallelConfig:
    """Returns the evaluation's layout: the launcher's ranks, one rank for servers, or else one rank per usable GPU."""
    engine = config.rollout.engine_spec
    each = config.rollout.vllm.tensor if engine.is_colocated_vllm else 1
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if 0 < gpus < each and not place:
        raise DgpoError(f"rollout.vllm.tensor is {each}, and this machine has {gpus} GPU(s)")
    if place:
        ranks = place.size
    elif engine.on_servers:
        ranks = 1
    else:
        ranks = max(each, gpus // each * each)
    return ParallelConfig(data=ranks, **config.parallel.model_dump(include={"timeout_minutes", "stall_minutes"}))


@dataclass
class _SavedWeights:
    model: ModelFolder
    dtype: torch.dtype
    device: torch.device
    version: int = 0

    @property
    def origin(self) -> str:
        return self.model.identity

    def offloaded(self) -> AbstractContextManager[None]:
        return nullcontext()

    def weights(self) -> Iterator[tuple[str, Tensor]]:
        for name, tensor in self.model.weights():
            HEARTBEAT.beat()
            yield name, tensor.to(self.device, self.dtype)
