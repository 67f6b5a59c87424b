"""Evaluates the policy during a run. It scores the responses of the run's own engine, or in SFT computes the loss."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from megatron_dgpo.checkpoints.aside import Aside
from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.prompts import Prompt
from megatron_dgpo.data.task import Task
from megatron_dgpo.models.mcore.policy import Policy
from megatron_dgpo.rewards.scoring import Scorers
from megatron_dgpo.rollout.agent_loop import AgentLoop
from megatron_dgpo.rollout.weight_sync import WeightSync
from megatron_dgpo.runtime.world import World
from megatron_dgpo.samples import WeightedSample
from megatron_dgpo.training.evaluation.evaluator import Evaluator
from megatron_dgpo.training.evaluation.generations import SCORES, step_folder
from megatron_dgpo.training.evaluation.scores import flatten

_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class HeldOut(ABC):
    config: Config
    task: Task
    world: World

    def is_due(self, step: int) -> bool:
        steps = self.config.train.steps
        return step == steps or step % (self.config.eval.every or steps) == 0

    @abstractmethod
    def evaluate(self, step: int) -> dict[str, float]:
        """Evaluates the policy on the held-out sets, and returns the scores on rank 0. Every rank must call it."""

    def give_back(self) -> None:  # noqa: B027
        """Frees the GPU memory that the rollout engine still holds after an evaluation."""


@dataclass(frozen=True)
class HeldOutLoss(HeldOut):
    """SFT's evaluation is the mean of -log p over the assistant's tokens."""

    policy: Policy

    def evaluate(self, step: int) -> dict[str, float]:
        return {f"eval/{name}/loss": self._loss(rows) for name, rows in self.task.benchmarks.items()}

    def _loss(self, rows: list[Prompt]) -> float:
        samples, total = [row.as_sample() for row in rows], 0.0
        for start in range(0, len(samples), _ROWS_AT_ONCE):
            self.world.check_stop()
            batches = self.policy.pack(list(map(WeightedSample, samples[start : start + _ROWS_AT_ONCE])))
            self.policy.keep_old_logprobs(batches)
            total -= sum(one.old_logprob.double().sum().item() for one in batches if one.old_logprob is not None)
        totals = self.world.collect(total if self.policy.pg.leads else 0.0)
        return sum(totals) / sum(one.trained_length for one in samples)


@dataclass(frozen=True)
class HeldOutAccuracy(HeldOut):
    weight_sync: WeightSync
    scorers: Scorers | None
    """Only rank 0 needs the scorers."""
    agent_loop: AgentLoop
    log: Callable[[str], None]

    def give_back(self) -> None:
        self.weight_sync.give_back()

    def evaluate(self, step: int) -> dict[str, float]:
        """Generates and scores the responses. If a training step follows, the engine stays awake for it."""
        evaluator = Evaluator(self.config, self.task, step_folder(self.config.output_dir, step), self.world)
        if evaluator.find_missing(f"{self.weight_sync.policy.origin} after step {step}", self._set_aside):
            evaluator.generate(self.weight_sync, self.agent_loop, stay_awake=step < self.config.train.steps)
        return flatten(evaluator.score(self.scorers, step))

    def _set_aside(self, files: list[Path]) -> None:
        aside = Aside(self.config.output_dir, "the model, prompts or sampling of an evaluation have changed")
        if (scores := files[0].with_name(SCORES)).exists():
            aside.copy(scores)
        for path in files:
            aside.move(path)
        self.log(aside.message(str(path.relative_to(self.config.output_dir)) for path in files))
