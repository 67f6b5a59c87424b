"""Chooses the reward function that decides whether a response is correct, for accuracies and evaluations."""

import re
from collections.abc import Mapping

from megatron_dgpo.config.reward import BUILT_IN, RewardConfig, WeightedFunction
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards.results import ACCURACY_PARTS, BadResult
from megatron_dgpo.samples import Score

# "Correct" may describe the word after it, as in correct_citations, so there it must be followed by a known one.
_ACCURACY = re.compile(r"\b(?:acc|accuracy|accurate|correctness|correct(?= *$| (?:answer|reward|score|f[un])))\b")
_FORMAT = re.compile(
    r"\b(?:format\w*|fmt|tags?|xml\w*|json|structure|syntax|style|len|length|overlong|repetition|penalty)\b"
)


class Correctness:
    """The first of `deciders` that does not decline a response gives its verdict. If all decline, it is not correct."""

    def __init__(self, settings: RewardConfig) -> None:
        functions = settings.functions or [WeightedFunction(function=BUILT_IN)]
        self.labels = [one.label for one in functions]
        self.built_in = [one.label for one in functions if one.function == BUILT_IN]
        self.outranking: list[str] = []
        """If one of these functions returns a part named accuracy or acc, that part is the verdict instead."""
        self.doubt = ""
        """Says why the choice is only a guess, if it is one."""
        named = [one.label for one in functions if _says(_ACCURACY, one) and not _says(_FORMAT, one)]
        if settings.correctness:
            self.deciders = list(map(self._find, settings.correctness))
            return
        if self.built_in:
            chosen, self.outranking = self.built_in[:1], self.labels[: self.labels.index(self.built_in[0])]
        elif named:
            chosen = named
            if len(named) > 1:
                self.doubt = "several functions have a name that says accuracy or correctness"
        elif len(functions) == 1:
            chosen = self.labels
            if _says(_FORMAT, functions[0]):
                self.doubt = "the only function's name suggests a format or length reward"
        else:
            likeliest = sorted(functions, key=lambda one: (_says(_FORMAT, one), one.weight <= 0))
            chosen, self.outranking = [one.label for one in likeliest], self.labels
            self.doubt = "no function has a name that says accuracy or correctness"
        self.deciders = [(label, "") for label in chosen]

    @property
    def is_built_in(self) -> bool:
        return self.deciders[0][0] in self.built_in

    def verdict(self, scores: Mapping[str, Score]) -> bool:
        """Returns whether the response is correct. `scores` holds the results of the functions that scored it."""
        for label in self.outranking:
            if label in scores and scores[label].correct is not None:
                return scores[label].is_correct
        for label, part in self.deciders:
            if label in scores:
                parts = scores[label].parts or {}
                if part and part not in parts:
                    raise BadResult(f"{label} returned no number named {part}, which reward.correctness names,")
                return parts[part] > 0 if part else scores[label].is_correct
        return False

    def deciding_value(self, score: Score) -> float | None:
        """Returns the number that made a response correct by being above 0, if a user's function returned it."""
        (label, part), parts = self.deciders[0], score.parts or {}
        prefix = f"{label}/" if len(self.labels) > 1 else ""
        names = [prefix + part] if part else [*(prefix + name for name in ACCURACY_PARTS), label]
        found = [parts[name] for name in names if name in parts]
        if not prefix:
            found.append(score.reward)
        return found[0] if found and score.is_correct and not self.is_built_in else None

    def describe(self) -> str:
        first, *others = (f"{label}/{part}" if part else label for label, part in self.deciders)
        text = f"correctness is decided by {first}"
        if not self.is_built_in:
            text += ": a response is correct if that is above 0"
            if others:
                text += f", and where it declines, {' or else '.join(others)} decides"
        overriding = self.outranking or [label for label, part in self.deciders if not part and not self.is_built_in]
        if overriding:
            text += f". If {' or '.join(overriding)} returns a part named accuracy or acc, that part decides instead"
        return text

    def warnings(self) -> list[str]:
        if not self.doubt:
            return []
        return [
            f"{self.doubt}, so reward/accuracy and the evaluation scores follow {self.deciders[0][0]}, and may not "
            f"measure correct answers. {self._remedy()}"
        ]

    def check_keep_best(self, key: str) -> None:
        if self.doubt and len(self.labels) > 1:
            raise DgpoError(
                f"checkpoint.keep_best ({key}) needs to know which responses are correct, but {self.doubt}. "
                + self._remedy()
            )

    def _remedy(self) -> str:
        return f"Set reward.correctness to the function that decides; the names are {', '.join(self.labels)}"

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
