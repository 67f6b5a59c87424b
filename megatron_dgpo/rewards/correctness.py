"""Finds the verdict, correct or wrong, in the results of the reward functions. Accuracies count only verdicts."""

import re
from collections.abc import Mapping

from megatron_dgpo.config.reward import BUILT_IN, RewardConfig, WeightedFunction
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards.results import BadResult, Verdict, declared_verdict, plain_verdict
from megatron_dgpo.samples import Score

# "Correct" may describe the word after it, as in correct_citations, so there it must be followed by a known one.
_ACCURACY = re.compile(r"\b(?:acc|accuracy|accurate|correctness|correct(?= *$| (?:answer|reward|score|f[un])))\b")
_FORMAT = re.compile(
    r"\b(?:format\w*|fmt|tags?|xml\w*|json|structure|syntax|style|len|length|overlong|repetition|penalty)\b"
)


class Correctness:
    def __init__(self, settings: RewardConfig) -> None:
        functions = settings.functions or [WeightedFunction(function=BUILT_IN)]
        self.labels = [one.label for one in functions]
        self.built_in = [one.label for one in functions if one.function == BUILT_IN]
        self.outranking: list[str] = []
        """If one of these functions returns a part named accuracy or acc, that part is the verdict."""
        self.deciders: list[tuple[str, str]] = []
        """Otherwise the first of these (function, part) that does not abstain gives it. The part may be empty."""
        self.correct_values: tuple[int, ...] = ()
        """If neither a setting nor a part declares the verdict, only these results of the function are correct."""
        named = [one.label for one in functions if _says(_ACCURACY, one) and not _says(_FORMAT, one)]
        weighted = [one for one in functions if one.weight]
        if settings.correctness:
            self.deciders = list(map(self._find, settings.correctness))
        elif self.built_in:
            self.deciders = [(self.built_in[0], "")]
            self.outranking = self.labels[: self.labels.index(self.built_in[0])]
        else:
            self.outranking = list(dict.fromkeys([*named, *self.labels]))
            if len(named) == 1:
                self.deciders, self.correct_values = [(named[0], "")], (1, 2)  # Many recipes pay 2 for an answer.
            elif len(weighted) == 1 and not _says(_FORMAT, weighted[0]):
                self.deciders, self.correct_values = [(weighted[0].label, "")], (1,)

    @property
    def decider(self) -> str:
        """Returns the first decider as FUNCTION or FUNCTION/PART, or an empty text if there is none."""
        return "/".join(filter(None, self.deciders[0])) if self.deciders else ""

    @property
    def is_built_in(self) -> bool:
        return self.decider in self.built_in

    def verdict(self, scores: Mapping[str, Score]) -> Verdict:
        """`scores` holds the results of the functions that did not abstain, each with the verdict of its own part."""
        own = {
            label: Verdict(score.correct, score.graded)
            for label, score in scores.items()
            if score.graded or score.correct is not None
        }
        for label in self.outranking:
            if label in own:
                return own[label]
        for label, part in self.deciders:
            if label not in scores:
                continue
            if part:
                parts = scores[label].parts or {}
                if part not in parts:
                    raise BadResult(f"{label} returned no number named {part}, which reward.correctness names,")
                return declared_verdict(parts[part])
            if label in own:
                return own[label]
            reward = scores[label].reward
            return plain_verdict(reward, self.correct_values) if self.correct_values else declared_verdict(reward)
        # The function that abstained may be the one whose part gives the verdict.
        return Verdict(None, graded=len(scores) == len(self.labels) and not self.deciders)

    def describe(self) -> str:
        if not self.deciders:
            return (
                "no function decides correctness, so the mean reward is reported and no accuracy, unless a function "
                f"returns a part named accuracy or acc. reward.correctness can name one of {', '.join(self.labels)}"
            )
        text = f"correctness is decided by {self.decider}"
        if not self.is_built_in:
            right = " or ".join(map(str, self.correct_values))
            rule = f"{right} is correct, 0 or -1" if right else "1 or more is correct, 0 or less"
            text += f": {rule} is wrong, and after any other result the mean reward is reported and no accuracy"
        if others := ["/".join(filter(None, one)) for one in self.deciders[1:]]:
            text += f". Where it abstains, {' or else '.join(others)} decides"
        overriding = self.outranking or [label for label, part in self.deciders if not part and not self.is_built_in]
        if overriding:
            text += f". If {' or '.join(overriding)} returns a part named accuracy or acc, that part decides instead"
        return text

    def _find(self, name: str) -> tuple[str, str]:
        """Splits FUNCTION or FUNCTION/PART."""
        label, _, part = (name, "", "") if name in self.labels else name.partition("/")
        if label not in self.labels or (part and label in self.built_in):
            raise DgpoError(
                f"reward.correctness names {name}, which is not in reward.function. Give a function's name, or "
                f"NAME/PART for a part of its result; the names are {', '.join(self.labels)}"
            )
        return label, part


def _says(words: re.Pattern[str], one: WeightedFunction) -> bool:
    """Looks for whole words in the function's own name and in its given one, in snake case or camel case."""
    names = f"{one.label} {one.function.rpartition(':')[2]}"
    return bool(words.search(re.sub(r"[_\d]|(?<=[a-z])(?=[A-Z])", " ", names).lower()))
