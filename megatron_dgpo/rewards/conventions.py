"""Calls a reward function in the convention (ours, verl's or TRL's) that the names of its parameters show."""

import inspect
from collections.abc import Callable, Sequence
from inspect import Parameter
from types import SimpleNamespace
from typing import Any

from megatron_dgpo.config.reward import WeightedFunction
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards.inputs import Needs, RewardInput
from megatron_dgpo.rewards.parameters import (
    EXTRAS,
    OF_TOOLS,
    THREE,
    TRL_BATCHES,
    VERL,
    VERL_BATCHES,
    VERL_RESPONSES,
    Unfit,
    is_batched,
    match_parameters,
)

Parts = dict[str, list[Any]]
"""Holds the values that a function has logged, by metric name."""
_TRL_TRAINER = ("trainer_state", "log_metric", "log_extra")


class Convention:
    batched = False
    """If this is true, a call gets a group and returns a list of results. Otherwise it gets one response."""

    def __init__(self, function: Callable[..., Any], entry: WeightedFunction) -> None:
        self.function, self.entry, self.signature = function, entry, inspect.signature(function)
        self.kinds = {one.kind for one in self.signature.parameters.values()}
        self.parameters = [
            one
            for one in self.signature.parameters.values()
            if one.kind not in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD) and one.name not in entry.options
        ]
        self.names = {one.name for one in self.parameters}
        self.required = {one.name for one in self.parameters if one.default is Parameter.empty}
        self.takes_any = Parameter.VAR_KEYWORD in self.kinds
        self.is_async = any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))

    def needs(self) -> Needs:
        raise NotImplementedError

    def call(self, inputs: Sequence[RewardInput], logged: Parts) -> Any:
        raise NotImplementedError

    def advice(self, inputs: Sequence[RewardInput]) -> str:
        """Returns what to add to the message of an exception that the function raised."""
        return ""


class ByName(Convention):
    """Gives each parameter the value that its name stands for, whether the name is one of ours or one of verl's."""

    def __init__(self, function: Callable[..., Any], entry: WeightedFunction) -> None:
        super().__init__(function, entry)
        if entry.completions:
            raise Unfit("only a function in TRL's convention can have the key completions")
        self.batched = is_batched(self.names)
        self.values, self.rest = match_parameters(self.parameters, Parameter.VAR_POSITIONAL in self.kinds)
        is_verls = bool(set(self.values.values()) & {"data_source", "solution_str", "extra_info", *VERL_RESPONSES})
        if is_verls and self.takes_any:  # verl passes all four by keyword.
            four = VERL_BATCHES if self.batched else {name: name for name in VERL}
            self.values |= {name: value for name, value in four.items() if name not in entry.options}
        self.positional = [
            one
            for place, one in enumerate(self.signature.parameters.values())
            if one.kind is Parameter.POSITIONAL_ONLY
            or (one.kind is Parameter.POSITIONAL_OR_KEYWORD and (self.rest or (place < len(THREE) and not is_verls)))
        ]

    def needs(self) -> Needs:
        asked = frozenset(self.values.values())
        fields, columns = asked & set(EXTRAS), asked & {"data_source", "extra_info"}
        if asked & set(VERL):
            fields |= {"row", "ground_truth"}
        return Needs(False, True, fields, columns, every_column="row" in asked, groups=self.batched)

    def call(self, inputs: Sequence[RewardInput], logged: Parts) -> Any:
        def given(name: str) -> Any:
            return [_value(name, item) for item in inputs] if self.batched else _value(name, inputs[0])

        keywords = {parameter: given(name) for parameter, name in self.values.items()} | self.entry.options
        arguments = [keywords.pop(one.name, one.default) for one in self.positional]
        return self.function(*arguments, *map(given, self.rest), **keywords)


def _value(name: str, item: RewardInput) -> Any:
    if name == "extra_info":
        info = item.row.get(name) or {}
        turns = 2 * (item.episode.turns if item.episode else 1)  # verl also counts the prompt and the replies.
        ours = {"num_turns": turns, "rollout_reward_scores": {}}
        if item.episode:
            ours |= {key: getattr(item, key) for key in OF_TOOLS}
        return info | ours if isinstance(info, dict) else info
    if name == "messages":
        return item.prompt_messages + item.replies
    if name == "data_source":
        return item.source
    return item.response if name in VERL_RESPONSES else getattr(item, name)


class Trl(Convention):
    """Follows TRL, where each parameter that the trainer does not supply names a column of the data."""

    batched = True

    def fits(self) -> bool:
        others = {"prompt", "completion", *VERL_RESPONSES, *VERL_BATCHES}  # TRL passes nothing under these names.
        by_keyword = Parameter.POSITIONAL_ONLY not in self.kinds
        return bool(self.names & set(TRL_BATCHES)) and not self.required & others and by_keyword

    def needs(self) -> Needs:
        columns = frozenset(self.names) - {*TRL_BATCHES, *_TRL_TRAINER, *OF_TOOLS}
        fields = {"row", "messages"}
        if self.takes_any or "completion_ids" in self.names:
            fields.add("response_ids")
        return Needs(False, True, frozenset(fields), columns, columns & self.required, self.takes_any, groups=True)

    def call(self, inputs: Sequence[RewardInput], logged: Parts) -> Any:
        as_messages = (self._declared_form() or _form_of_file(inputs)) == "messages"
        columns = [name for name in inputs[0].row if name not in ("prompt", "completion")]
        given: dict[str, Any] = {name: [item.row[name] for item in inputs] for name in columns}
        for name in OF_TOOLS:
            if inputs[0].episode or name in self.names:
                given[name] = [getattr(item, name) for item in inputs]
        given |= {
            "prompts": [item.prompt_messages if as_messages else item.prompt for item in inputs],
            "completions": [item.replies if as_messages else item.response for item in inputs],
            "completion_ids": [item.response_ids for item in inputs],
            "trainer_state": SimpleNamespace(global_step=inputs[0].progress[0], max_steps=inputs[0].progress[1]),
            "log_metric": lambda name, value: logged.setdefault(name, []).append(value),
            "log_extra": lambda column, values: None,
        }
        keywords = {name: value for name, value in given.items() if self.takes_any or name in self.names}
        return self.function(**keywords | self.entry.options)

    def advice(self, inputs: Sequence[RewardInput]) -> str:
        if self._declared_form():
            return ""
        form = _form_of_file(inputs)
        other = "text" if form == "messages" else "messages"
        return (
            f" (it got its completions as {form}, like the file's prompts; if it reads {other}, "
            f"add `completions: {other}` to its entry in reward.function)"
        )

    def _declared_form(self) -> str | None:
        if self.entry.completions:
            return self.entry.completions
        hint = str(getattr(self.signature.parameters.get("completions"), "annotation", "")).lower()
        if "dict" in hint or "list[list[" in hint:
            return "messages"
        return "text" if hint.endswith("[str]") else None


def _form_of_file(inputs: Sequence[RewardInput]) -> str:
    return "messages" if inputs[0].messages else "text"


def recognise(function: Callable[..., Any], entry: WeightedFunction) -> Convention:
    try:
        trl = Trl(function, entry)
    except (TypeError, ValueError):
        raise DgpoError(
            f"reward.function {entry.function} has no signature that Python can read; wrap it in a function"
        ) from None
    try:
        if not trl.takes_any and (unknown := entry.options.keys() - trl.signature.parameters.keys()):
            raise Unfit(f"it has no parameter for the option {min(unknown)}")
        return trl if trl.fits() else ByName(function, entry)
    except Unfit as problem:
        raise DgpoError(
            f"reward.function {entry.function} takes {trl.signature}, which fits no convention: {problem}. "
            f"Ours takes three arguments, (prompt, response, answer), and may add {', '.join(EXTRAS)}; "
            f"verl's takes ({', '.join(VERL)}); TRL's, (completions, **kwargs)"
        ) from None
