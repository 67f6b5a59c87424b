"""The rollout engine that a job asks for."""

from megatron_dgpo.job import Job
from megatron_dgpo.rollout.interface import Rollouts, WeightSource
from megatron_dgpo.rollout.replay import Replay
from megatron_dgpo.rollout.sampler import Sampler
from megatron_dgpo.world import World


def open_rollouts(job: Job, policy: WeightSource, world: World) -> Rollouts:
    if isinstance(job.source, Replay):
        return job.source
    from megatron_dgpo.rollout.transformers_engine import TransformersGenerator

    generator = TransformersGenerator(job.policy, job.config, job.source.stop_ids, world)
    return Sampler(job.config, job.source, generator, policy, world)
