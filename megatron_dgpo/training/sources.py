"""Opens what supplies a job's responses (a rollout engine, a replay file or SFT data), and sets up its evaluation."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import NamedTuple

from megatron_dgpo.models.mcore.models import Models
from megatron_dgpo.rewards.scoring import Scorers
from megatron_dgpo.rollout.agent_loop import open_agent_loop
from megatron_dgpo.rollout.demonstrations import Demonstrations
from megatron_dgpo.rollout.engines.factory import open_engine
from megatron_dgpo.rollout.interface import Rollouts
from megatron_dgpo.rollout.live import LiveRollouts
from megatron_dgpo.rollout.replay import Replay
from megatron_dgpo.rollout.weight_sync import WeightSync
from megatron_dgpo.runtime.world import World
from megatron_dgpo.training.evaluation.held_out import HeldOut, HeldOutAccuracy, HeldOutLoss
from megatron_dgpo.training.job import Job
from megatron_dgpo.training.sync_check import WeightSyncCheck


class Sources(NamedTuple):
    rollouts: Rollouts
    held_out: HeldOut | None = None
    sync_check: WeightSyncCheck | None = None


@contextmanager
def open_sources(job: Job, models: Models, world: World, log: Callable[[str], None]) -> Iterator[Sources]:
    config, task = job.config, job.source
    if isinstance(task, Replay):
        yield Sources(task)
        return
    if not config.algorithm.spec.generates:
        loss = HeldOutLoss(config, task, world, models.policy) if task.benchmarks else None
        yield Sources(Demonstrations(task, config.train.prompts_per_step), loss)
        return
    with open_engine(job.policy, config, task, models, world, log) as engine, ExitStack() as cleanup:
        check = WeightSyncCheck(config, task, engine, models, world)
        weight_sync = WeightSync(engine, models, world, check)
        scores_here = world.rank == 0 or (engine.is_colocated and not task.is_scored_on_rank_0)
        scorers = cleanup.enter_context(closing(Scorers(task.rewards))) if scores_here else None
        agent_loop = cleanup.enter_context(open_agent_loop(config.rollout, task.chat, engine.loop, world.rank))
        held_out = (
            HeldOutAccuracy(config, task, world, weight_sync, scorers, agent_loop, log) if task.benchmarks else None
        )
        yield Sources(LiveRollouts(config, task, weight_sync, scorers, agent_loop), held_out, check)
