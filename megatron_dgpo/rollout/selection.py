"""DAPO's dynamic sampling: which groups are worth training on, and a tally of all that were seen."""

from collections import defaultdict
from collections.abc import Iterable
from operator import attrgetter
from statistics import fmean, mode

from megatron_dgpo.config.reward import BUILT_IN, ENVIRONMENT, TOOLS
from megatron_dgpo.config.schema import Config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.samples import Episode, Failure, Group, Sample, Score, well_formed_share

_OUR_NAMES = ("mean", "std", "accuracy", "accuracy_with_skipped", "timeouts", "errors", "unscored", "equal_groups")
_MOST_MEANS = 256


def has_equal_rewards(group: Group) -> bool:
    return len({sample.reward for sample in group if not sample.score.declined}) < 2


class Selection:
    """Filters one step's groups and counts their rewards."""

    def __init__(self, config: Config) -> None:
        self.settings, self.reward = config.rollout, config.reward
        self.uses_reward = config.algorithm.spec.uses_reward
        self.failures: list[Failure] = []
        self.episodes: list[Episode] = []
        self.groups = self.dropped = self.responses = self.correct = self.truncated = self.unscored = 0
        self.means: dict[str, list[float]] = defaultdict(list)

    def keeps(self, group: Group) -> bool:
        """Counts a group, and returns whether to train on it.

        It ignores the length penalty, which would make an all-wrong group of unequal lengths look useful.
        """
        self.groups += 1
        self.responses += len(group)
        for sample in group:
            self._count(sample.score)
            if sample.episode:
                self.episodes.append(sample.episode)
                self.means["episode/read_tokens_mean"].append(len(sample.response_ids) - sample.trained_length)
        self.truncated += sum(sample.truncated for sample in group)
        drop = self.settings.dynamic_sampling and not any(self.differs(sample, group) for sample in group)
        self.dropped += drop
        return not drop

    def differs(self, sample: Sample, others: Iterable[Sample]) -> bool:
        """Returns whether the sample's reward differs from that of any of `others`. NaN rewards are ignored.

        If `reward.correctness` is set, this compares whether they are correct instead.
        """
        key = attrgetter("score.is_correct" if self.reward.correctness else "reward")
        return not sample.score.declined and any(key(one) != key(sample) for one in others if not one.score.declined)

    def _count(self, score: Score) -> None:
        self.correct += score.is_correct
        self.unscored += score.declined
        if score.failure:
            self.failures.append(score.failure)
        for name, value in (score.parts or {}).items():
            key = f"reward/{name}_part" if name in _OUR_NAMES else f"reward/{name}"
            self.means[key].append(value)
        if score.source and (self.uses_reward or not score.declined):
            self.means[f"reward/accuracy/{score.source}"].append(score.is_correct)

    def metrics(self) -> dict[str, float]:
        counted = self.responses - (0 if self.uses_reward else self.unscored)  # a row may then have no answer
        seen = {"reward/accuracy": self.correct / counted} if counted else {}
        timeouts = sum(failure.timed_out for failure in self.failures)
        failed = {"reward/timeouts": timeouts, "reward/errors": len(self.failures) - timeouts}
        if self.unscored:
            failed["reward/unscored"] = self.unscored
        named = {key: fmean(self.means[key]) for key in sorted(self.means)[:_MOST_MEANS]}
        return named | seen | failed | {"rollout/groups_dropped": self.dropped} | _of_episodes(self.episodes)

    def warning(self) -> str | None:
        if self.uses_reward and self.unscored == self.responses > 0:
            return "reward.function declined every response (it returned None or NaN), so there is nothing to train on"
        if not self.failures:
            errors = [one.first_error for one in self.episodes if one.failed_calls]
            if errors and all(one.failed_calls == one.calls for one in self.episodes):
                return f"every tool call failed; most often, {mode(errors)!r}"
            unread = all(one.function in (BUILT_IN, ENVIRONMENT) for one in self.reward.functions)
            if unread and any(any(one.tool_rewards) for one in self.episodes):
                return f"nothing reads the tools' rewards; list `{TOOLS}` in reward.function, if only with weight 0"
            return None
        return (
            f"{len(self.failures)} of {self.responses} responses could not be scored; first, {self.failures[0].message}"
        )

    def check_rewards(self, step: int) -> None:
        """Raises if too many responses could not be scored, since the reward function is then probably broken."""
        if len(self.failures) > self.reward.max_failure_rate * self.responses:
            raise DgpoError(f"step {step} is past reward.max_failure_rate: {self.warning()}")

    def seen(self) -> str:
        compared = "verdicts by reward.correctness" if self.reward.correctness else "rewards"
        return (
            f"{self.groups - self.dropped} of {self.groups} groups had unequal {compared}, "
            f"at an accuracy of {self.correct / self.responses:.1%}"
        )

    def exhausted(self, step: int, needed: int) -> DgpoError:
        advice = remedy(self.correct / self.responses, self.truncated / self.responses)
        message = (
            f"step {step} needs {needed} groups, but after {self.settings.max_rounds} rounds of dynamic sampling only "
            f"{self.seen()}. {advice}; or raise rollout.group_size or rollout.max_rounds"
        )
        warning = self.warning()
        return DgpoError(f"{message}. Also, {warning}" if warning else message)


def _of_episodes(episodes: list[Episode]) -> dict[str, float]:
    if not episodes:
        return {}
    of_tools: dict[str, list[float]] = defaultdict(list)
    for name, value in (pair for one in episodes for metrics in one.tool_metrics for pair in metrics.items()):
        of_tools[f"episode/tool/{name[:100]}"].append(value)
    found = {name: fmean(of_tools[name]) for name in sorted(of_tools)[:_MOST_MEANS]}
    if (share := well_formed_share(episodes)) is not None:
        found["episode/well_formed_calls"] = share
        found["episode/tool_reward_mean"] = fmean(sum(one.tool_rewards) for one in episodes)
    return found | {
        "episode/cut_turns_mean": fmean(one.cut_turns for one in episodes),
        "episode/turns_mean": fmean(one.turns for one in episodes),
        "episode/out_of_turns": fmean(one.out_of_turns for one in episodes),
        "episode/calls_mean": fmean(one.calls for one in episodes),
        "episode/failed_calls_mean": fmean(one.failed_calls for one in episodes),
        "episode/seconds_mean": fmean(one.seconds for one in episodes),
        "episode/seconds_max": max(one.seconds for one in episodes),
    }


def remedy(accuracy: float, truncated: float) -> str:
    """Returns advice for a run in which each group's rewards are all equal."""
    if accuracy > 0.5:
        return "The problems are too easy, or the reward accepts anything: use harder ones"
    if truncated > 0.5:
        return f"{truncated:.0%} of responses were cut off: raise rollout.max_response_tokens"
    return "Check that the prompts ask for the answer in a form that the reward accepts, or use easier problems"
