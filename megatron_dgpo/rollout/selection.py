"""DAPO's dynamic sampling: which groups are worth training on, and a tally of all that were seen."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from statistics import fmean, mode

from megatron_dgpo.config.reward import BUILT_IN, ENVIRONMENT, TOOLS
from megatron_dgpo.config.schema import Config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.samples import Episode, Failure, Group, Sample, Score, describe_failures, well_formed_share

_OUR_NAMES = ("mean", "std", "accuracy", "accuracy_with_skipped", "timeouts", "errors", "unscored", "equal_groups")
_MOST_MEANS = 256


def has_equal_rewards(group: Group) -> bool:
    return len({sample.reward for sample in group if not sample.score.declined}) < 2


class Selection:
    """Filters one step's groups and counts their rewards."""

    def __init__(self, config: Config, graded: set[str] | None = None) -> None:
        self.config, self.settings, self.reward = config, config.rollout, config.reward
        self.graded = set() if graded is None else graded
        """Holds each data_source whose reward has proved graded. Such a source never has an accuracy again."""
        self.verdicts: dict[str, list[bool]] = {}
        """Holds this step's verdicts for each data_source that any step has had."""
        self.uses_reward = config.algorithm.spec.uses_reward
        self.failures: list[Failure] = []
        self.episodes: list[Episode] = []
        self.groups = self.dropped = self.responses = self.truncated = self.unscored = 0
        self.means: dict[str, list[float]] = defaultdict(list)

    def for_next_step(self) -> "Selection":
        following = Selection(self.config, self.graded)
        following.verdicts = {source: [] for source in self.verdicts}
        return following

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

        If `reward.correctness` is set, two responses that both have a verdict are compared by that instead.
        """

        def differ(one: Score, other: Score) -> bool:
            if self.reward.correctness and None not in (one.correct, other.correct):
                return one.correct != other.correct
            return one.reward != other.reward and not one.declined and not other.declined

        return any(differ(sample.score, other.score) for other in others)

    def marked(self, group: Group) -> Group:
        """Returns the group with all scores of a graded source marked so, even those that look like a verdict."""
        if group[0].score.source not in self.graded:
            return group
        return [replace(sample, score=sample.score._replace(graded=True)) for sample in group]

    def _count(self, score: Score) -> None:
        verdicts = self.verdicts.setdefault(score.source, [])
        if score.is_correct is not None:
            verdicts.append(score.is_correct)
        if score.graded:
            self.graded.add(score.source)
        self.unscored += score.declined
        if score.failure:
            self.failures.append(score.failure)
        for name, value in (score.parts or {}).items():
            key = f"reward/{name}_part" if name in _OUR_NAMES else f"reward/{name}"
            self.means[key].append(value)

    @property
    def accuracy(self) -> float | None:
        verdicts = [verdict for some in self.verdicts.values() for verdict in some]
        return fmean(verdicts) if verdicts and self.graded.isdisjoint(self.verdicts) else None

    def metrics(self) -> dict[str, float]:
        means: dict[str, Sequence[float]] = dict(self.means)
        for source, verdicts in self.verdicts.items():
            if source and verdicts and source not in self.graded:
                means[f"reward/accuracy/{source}"] = verdicts
        seen = {} if self.accuracy is None else {"reward/accuracy": self.accuracy}
        timeouts = sum(failure.timed_out for failure in self.failures)
        failed = {"reward/timeouts": timeouts, "reward/errors": len(self.failures) - timeouts}
        if self.unscored:
            failed["reward/unscored"] = self.unscored
        named = {key: fmean(means[key]) for key in sorted(means)[:_MOST_MEANS]}
        return named | seen | failed | {"rollout/groups_dropped": self.dropped} | _of_episodes(self.episodes)

    def warning(self) -> str | None:
        if self.uses_reward and self.unscored == self.responses > 0 and not self.failures:
            return "reward.function declined every response (it returned None or NaN), so there is nothing to train on"
        if not self.failures:
            errors = [one.first_error for one in self.episodes if one.failed_calls]
            if errors and all(one.failed_calls == one.calls for one in self.episodes):
                return f"every tool call failed; most often, {mode(errors)!r}"
            unread = all(one.function in (BUILT_IN, ENVIRONMENT) for one in self.reward.functions)
            if unread and any(any(one.tool_rewards) for one in self.episodes):
                return f"nothing reads the tools' rewards; list `{TOOLS}` in reward.function, if only with weight 0"
            return None
        return describe_failures(self.failures, self.responses)

    def check_rewards(self, step: int) -> None:
        """Raises if too many responses could not be scored, since the reward function is then probably broken."""
        if sum(not one.is_wrong_answer for one in self.failures) > self.reward.max_failure_rate * self.responses:
            raise DgpoError(f"step {step} is past reward.max_failure_rate: {self.warning()}")

    def seen(self) -> str:
        compared = "verdicts by reward.correctness" if self.reward.correctness else "rewards"
        unequal = self.groups - self.dropped
        return f"{unequal} of {self.groups} groups had unequal {compared}{at_accuracy(self.accuracy)}"

    def exhausted(self, step: int, needed: int) -> DgpoError:
        advice = remedy(self.accuracy, self.truncated / self.responses)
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


def at_accuracy(accuracy: float | None) -> str:
    return "" if accuracy is None else f", at an accuracy of {accuracy:.1%}"


def remedy(accuracy: float | None, truncated: float) -> str:
    """Returns advice for a run in which each group's rewards are all equal."""
    if accuracy is not None and accuracy > 0.5:
        return "The problems are too easy, or the reward accepts anything: use harder ones"
    if truncated > 0.5:
        return f"{truncated:.0%} of responses were cut off: raise rollout.max_response_tokens"
    if accuracy is None:
        return "Check that the reward can tell this policy's responses apart"
    return "Check that the prompts ask for the answer in a form that the reward accepts, or use easier problems"
