"""Evaluates the policy during a run, with the run's own engine."""

from dataclasses import dataclass

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.task import Task
from megatron_dgpo.evaluation.evaluator import Evaluator
from megatron_dgpo.evaluation.generations import step_folder
from megatron_dgpo.evaluation.scores import flatten
from megatron_dgpo.generation.weight_sync import WeightSync
from megatron_dgpo.launch.world import World
from megatron_dgpo.rewards.scoring import Scorer
from megatron_dgpo.rollout.agent_loop import AgentLoop


@dataclass(frozen=True)
class HeldOut:
    config: Config
    task: Task
    weight_sync: WeightSync
    scorer: Scorer | None
    """Only rank 0 needs a scorer."""
    agent_loop: AgentLoop
    world: World

    def is_due(self, step: int) -> bool:
        steps = self.config.train.steps
        return step == steps or step % (self.config.eval.every or steps) == 0

    def evaluate(self, step: int) -> dict[str, float]:
        """Collective. Rank 0 gets the scores. If a step follows, the engine keeps these weights for it."""
        evaluator = Evaluator(self.config, self.task, step_folder(self.config.output_dir, step), self.world)
        if evaluator.find_missing(model=f"{self.weight_sync.policy.origin} after step {step}", replace_others=True):
            evaluator.generate(self.weight_sync, self.agent_loop, stay_awake=step < self.config.train.steps)
        return flatten(evaluator.score(self.scorer, step))
