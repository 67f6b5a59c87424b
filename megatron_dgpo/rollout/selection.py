"""DAPO's dynamic sampling: which groups are worth training on, and a tally of all that were seen."""

from megatron_dgpo.config import RolloutConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.samples import Group


class Selection:
    """One step's."""

    def __init__(self, settings: RolloutConfig) -> None:
        self.settings = settings
        self.groups = self.dropped = self.responses = self.correct = self.truncated = 0

    def keeps(self, group: Group) -> bool:
        """Decided before the length penalty, which would make any all-wrong group of unequal lengths look useful."""
        self.groups += 1
        self.responses += len(group)
        self.correct += sum(sample.reward > 0 for sample in group)
        self.truncated += sum(sample.truncated for sample in group)
        drop = self.settings.dynamic_sampling and len({sample.reward for sample in group}) == 1
        self.dropped += drop
        return not drop

    def metrics(self) -> dict[str, float]:
        seen = {"reward/accuracy": self.correct / self.responses} if self.responses else {}
        return seen | {"rollout/groups_dropped": self.dropped}

    def seen(self) -> str:
        return (
            f"{self.groups - self.dropped} of {self.groups} groups had unequal rewards, "
            f"at an accuracy of {self.correct / self.responses:.1%}"
        )

    def exhausted(self, step: int, needed: int) -> DgpoError:
        if self.correct > self.responses / 2:
            remedy = "The problems are too easy: use harder ones"
        elif self.truncated > self.responses / 2:
            remedy = (
                f"{self.truncated / self.responses:.0%} of responses were cut off: raise rollout.max_response_tokens"
            )
        else:
            remedy = (
                "Check that the prompts ask for the answer in a form that the reward accepts, or use easier problems"
            )
        return DgpoError(
            f"step {step} needs {needed} groups, but after {self.settings.max_rounds} rounds of dynamic sampling only "
            f"{self.seen()}. {remedy}; or raise rollout.group_size or rollout.max_rounds"
        )
