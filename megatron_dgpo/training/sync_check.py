"""Checks after every weight sync, before any real work, that each replica samples from the trainer's weights."""

from dataclasses import replace
from itertools import cycle, islice

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.task import Task
from megatron_dgpo.models.mcore.models import Models
from megatron_dgpo.rollout.engines.manager import Engine
from megatron_dgpo.rollout.requests import PROBE, make_requests
from megatron_dgpo.runtime.world import World
from megatron_dgpo.samples import Score, WeightedSample
from megatron_dgpo.training.guards import weight_sync_failed

_PROMPTS, _PROMPT_TOKENS = 4, 256
_QUICK, _THOROUGH = 4, 32  # tokens for each response; the second probe keeps one token's rounding from ending a run


class WeightSyncCheck:
    def __init__(self, config: Config, task: Task, engine: Engine, models: Models, world: World) -> None:
        self.config, self.task, self.engine, self.models, self.world = config, task, engine, models, world
        self.metrics: dict[str, float] = {}

    def __call__(self) -> None:
        """Raises an error if a replica's log-probabilities are far from the trainer's. Every rank must call it."""
        limit = self.config.rollout.max_logprob_gap
        for tokens in (_QUICK, _THOROUGH):
            gap, replica = max(self._gaps(tokens), default=(0.0, ""))
            self.metrics = {"rollout/probe_gap": gap}
            if limit is None or gap <= limit:
                return
        raise weight_sync_failed(self.models.version + 1, gap, f"rollout/probe_gap, on {replica}", self.config)

    def _gaps(self, tokens: int) -> list[tuple[float, str]]:
        """Samples from each replica, and returns (mean absolute log-probability gap to the trainer, replica name)."""
        config, policy = self.config, self.models.policy
        requests = []
        for number, prompt in enumerate(islice(cycle(self.task.train), _PROMPTS)):
            (one,) = make_requests(config, (PROBE, self.models.version, number), prompt, 1, config.rollout)
            short = one.prompt_ids[:_PROMPT_TOKENS]
            requests.append(replace(one, prompt_ids=short, top_p=1.0, top_k=0, max_tokens=min(tokens, one.max_tokens)))
        names = {
            done.sample(request, Score(0)): name
            for name, answers in self.engine.probe(requests).items()
            for request, done in zip(requests, answers, strict=True)
        }
        batches = policy.pack(list(map(WeightedSample, names)))
        policy.keep_old_logprobs(batches)
        mine = [
            (names[sample], part.nan_to_num(1e9).tolist())
            for batch in batches
            if batch.samples and policy.pg.leads and (gap := batch.logprob_gap()) is not None
            for sample, part in zip(batch.samples, gap.split(batch.response_lengths), strict=True)
        ]
        found: dict[str, list[float]] = {}
        for name, gaps in (pair for share in self.world.collect(mine) for pair in share):
            found.setdefault(name, []).extend(gaps)
        return self.world.broadcast([(sum(gaps) / len(gaps), name) for name, gaps in found.items()])
