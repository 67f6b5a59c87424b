"""SFT's source of responses: the assistant's turns in the data. Every rank reads the same rows for itself."""

from megatron_dgpo.data.task import Task
from megatron_dgpo.rollout.draws import Draws, Position
from megatron_dgpo.rollout.interface import Collected


class Demonstrations:
    def __init__(self, task: Task, rows_per_step: int) -> None:
        self.task, self.rows_per_step, self.draws = task, rows_per_step, Draws()

    def collect(self, step: int) -> Collected:
        draws = [self.draws.take() for _ in range(self.rows_per_step)]
        return Collected([[self.task.drawn(draw).as_sample()] for draw in draws], draws=draws)

    def position(self) -> Position:
        return self.draws.position()

    def seek(self, position: Position) -> None:
        self.draws.seek(position)
