"""`rollout.skip_settled`: a problem whose groups keep coming out with equal rewards is drawn in fewer epochs.

After one such group a problem is drawn in every third epoch, and after two in a row in every ninth. A group with
unequal rewards puts it back into every epoch. The history changes only between steps, and only by the groups that the
step kept or dropped, so the timing of the responses has no effect on it.
"""

from collections import Counter

import numpy as np

from megatron_dgpo.data.order import Order
from megatron_dgpo.rollout.selection import has_equal_rewards
from megatron_dgpo.samples import Group, Score

# The history has one letter for each problem: "s" for solved or "u" for unsolved, and a capital after two in a row.
# Each period divides the longest, so whatever a problem's history is, it is drawn in one of any nine epochs.
_UNSETTLED = "."
_PERIODS = {_UNSETTLED: 1, "s": 3, "u": 3, "S": 9, "U": 9}


def _is_solved(score: Score) -> bool:
    """Returns the verdict. Without one, the sign of the reward tells the two kinds of settled problem apart."""
    return score.reward > 0 if score.correct is None else score.correct


class SettledProblems:
    def __init__(self, order: Order) -> None:
        self.order, self.history = order, _UNSETTLED * len(order)
        # Without these offsets all settled problems would return in the same epoch, and the keep rate would jump.
        self.offsets = np.random.default_rng(order.seed).spawn(1)[0].permutation(len(order))
        self.changes: dict[int, str] = {}
        self.draws: Counter[str] = Counter()
        """Counts this step's draws: "s" and "u" were skipped, and "generated" were not."""

    def skips(self, draw: int) -> bool:
        problem, epoch = self.order.place(draw)
        return bool((epoch + self.offsets[problem]) % _PERIODS[self.history[problem]])

    def count_skipped(self, draw: int) -> None:
        self.draws[self.history[self.order.problem(draw)].lower()] += 1

    def observe(self, draw: int, group: Group, kept: bool) -> None:
        """Records whether the group's problem is settled: its rewards are all equal, or dynamic sampling dropped it."""
        self.draws["generated"] += 1
        problem = self.order.problem(draw)
        if kept and not has_equal_rewards(group):
            self.changes[problem] = _UNSETTLED
        elif not any(sample.score.failure for sample in group):  # a failed reward says nothing about the problem
            verdicts = {_is_solved(sample.score) for sample in group if not sample.score.declined}
            kind = "s" if verdicts == {True} else "u"
            again = self.changes.get(problem, self.history[problem]).lower() == kind
            self.changes[problem] = kind.upper() if again else kind

    def end_step(self, accuracy: float | None) -> dict[str, float]:
        """Updates the history, and returns the step's metrics. `accuracy` is that of the generated groups."""
        letters = list(self.history)
        for problem, letter in self.changes.items():
            letters[problem] = letter
        solved, unsolved, generated = (self.draws[kind] / self.draws.total() for kind in ("s", "u", "generated"))
        self.history, self.changes, self.draws = "".join(letters), {}, Counter()
        metrics = {"rollout/skipped_solved": solved, "rollout/skipped_unsolved": unsolved}
        if accuracy is not None:
            metrics["reward/accuracy_with_skipped"] = solved + generated * accuracy
        return metrics
