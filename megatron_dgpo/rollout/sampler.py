"""Rollouts from a generator: draw prompts, sample responses, score them, and share the results with every rank."""

from concurrent.futures import Future

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.prompts import Prompt
from megatron_dgpo.data.task import Task
from megatron_dgpo.generation.interface import Completion, Request
from megatron_dgpo.generation.requests import TRAINING, Key, make_requests
from megatron_dgpo.generation.turns import Turns
from megatron_dgpo.grading.scoring import Scorer
from megatron_dgpo.launch.stopping import STOP
from megatron_dgpo.launch.world import World
from megatron_dgpo.rollout.draws import Draws, Position, draw_prompt
from megatron_dgpo.rollout.interface import Collected
from megatron_dgpo.rollout.selection import Selection
from megatron_dgpo.samples import Group, Score


class Sampler:
    def __init__(self, config: Config, task: Task, turns: Turns, scorer: Scorer | None, world: World) -> None:
        """A rank that never gets a response needs no scorer."""
        self.config, self.task, self.turns, self.scorer, self.world = config, task, turns, scorer, world
        self.generator = turns.generator
        self.draws = Draws()

    def collect(self, step: int) -> Collected:
        needed = self.config.train.prompts_per_step
        selection, kept = Selection(self.config), []
        with self.turns.serving():
            for _ in range(self.config.rollout.max_rounds):
                groups = self._groups([self.draws.take() for _ in range(needed)])
                kept += [group for group in groups if selection.keeps(group)]
                selection.check_rewards(step)
                if len(kept) >= needed:  # any more would be stale by the next step
                    return Collected(kept[:needed], selection.metrics(), warning=selection.warning())
            raise selection.exhausted(step, needed)

    def position(self) -> Position:
        return self.draws.position()

    def seek(self, position: Position) -> None:
        self.draws.seek(position)

    def prompt(self, draw: int) -> Prompt:
        return draw_prompt(self.task.train, self.config.seed, draw)

    def requests(self, key: Key, prompt: Prompt) -> list[Request]:
        return make_requests(self.config, key, prompt, self.config.rollout.group_size, self.config.rollout)

    def score(self, prompt: Prompt, done: Completion) -> Future[Score]:
        assert self.scorer is not None
        text = self.task.tokenizer.decode(done.response_ids)
        return self.scorer.submit(prompt.problem.question, text, prompt.problem.answer)

    def _groups(self, draws: list[int]) -> list[Group]:
        size, prompts = self.config.rollout.group_size, {draw: self.prompt(draw) for draw in draws}
        requests = [request for draw in draws for request in self.requests((TRAINING, draw), prompts[draw])]
        scoring = [
            (n, done, self.score(prompts[draws[n // size]], done)) for n, done in self.generator.generate(requests)
        ]
        mine = {n: done.sample(requests[n], score.result()) for n, done, score in scoring if not STOP.reason}
        self.world.check_stop()
        samples = self.world.merge(mine)
        return [[samples[start + n] for n in range(size)] for start in range(0, len(requests), size)]
