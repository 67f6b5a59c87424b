"""Warns if the function that decides correctness gives partial credit, which would count wrong answers as correct."""

from collections.abc import Callable, Sequence

from megatron_dgpo.config.schema import Config
from megatron_dgpo.rewards.correctness import Correctness
from megatron_dgpo.samples import Group


class PartialCredit:
    def __init__(self, config: Config, log: Callable[[str], None]) -> None:
        self.correctness, self.log = Correctness(config.reward), log
        self.is_done = bool(config.rollout.replay_path)
        self.values: set[float] = set()

    def check(self, step: int, groups: Sequence[Group]) -> None:
        """Warns once if the reward function has returned two different positive values, which both count as correct."""
        if self.is_done:
            return
        scores = (sample.score for group in groups for sample in group if not sample.truncated)
        self.values.update(filter(None, map(self.correctness.deciding_value, scores)))
        if len(self.values) > 1:
            self.is_done = True
            self.log(
                f"warning: step {step}: {self.correctness.deciders[0][0]} has returned both {min(self.values):g} and "
                f"{max(self.values):g}, and every result above 0 counts as correct. If it gives partial credit, "
                "reward/accuracy, the evaluation scores and checkpoint.keep_best count wrong answers; return "
                '{"score": reward, "accuracy": 0 or 1} instead'
            )
