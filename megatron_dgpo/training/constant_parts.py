"""Reports the parts of the reward that have the same value for every response of a run's first steps."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.task import OPENED_THINKING
from megatron_dgpo.samples import Group

_STEPS, _MOST_NAMED = 3, 12


class ConstantParts:
    def __init__(self, config: Config, notes: Sequence[str], log: Callable[[str], None]) -> None:
        """Reads from `notes`, the job's start-up messages, whether the prompts already open a thinking block."""
        self.config, self.log = config, log
        self.opened_thinking = OPENED_THINKING in notes
        self.steps = 0
        self.values: dict[str, Counter[float]] = defaultdict(Counter)

    def check(self, step: int, groups: Sequence[Group]) -> None:
        """Records the reward parts of the first steps after a start or resume, then warns once if any never varied."""
        self.steps += 1
        if self.steps > _STEPS:
            return
        for sample in (sample for group in groups for sample in group):
            for name, value in (sample.score.parts or {}).items():
                self.values[name][value] += 1
        if (self.steps == _STEPS or step == self.config.train.steps) and (found := self._findings()):
            cause = OPENED_THINKING if self.opened_thinking else "check what the function gets and what it looks for"
            self.log(
                f"warning: step {step}: a part of the reward that never varies teaches nothing, and over the first "
                f"{self.steps} step(s) {', '.join(found[:_MOST_NAMED])}. If you did not expect that: {cause}"
            )

    def _findings(self) -> list[str]:
        found = [
            f"reward/{name} was always {next(iter(counts)):g}"
            for name, counts in self.values.items()
            if len(counts) == 1 and counts.total() > 1
        ]
        functions = self.config.reward.functions
        if self.values and len(functions) > 1 and not self.config.rollout.replay_path:
            found += [f"{one.label} declined every response" for one in functions if one.label not in self.values]
        return found
