"""Recognises a reward function's calling convention (ours, verl's or TRL's) by the names of its parameters."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from inspect import Parameter
from types import SimpleNamespace
from typing import Any

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards.completion_form import AsMessages, CompletionForm
from megatron_dgpo.rewards.inputs import Needs, RewardInput

Parts = dict[str, list[Any]]
"""Holds the values that a function has logged, by metric name."""
_FIRST_THREE = ("prompt", "response", "answer")
_OF_TOOLS = ("tool_rewards", "tool_metrics")
_EXTRAS = ("row", "truncated", "response_ids", "raw_response", "messages", *_OF_TOOLS)
_VERL_RESPONSES = ("solution_str", "model_output", "predict_str")  # Some of verl's scorers use the last two.
_VERL = ("data_source", "solution_str", "ground_truth", "extra_info")
_TRL_BATCHES = ("prompts", "completions", "completion_ids")
_TRL_TRAINER = ("trainer_state", "log_metric", "log_extra")


class Convention:
    """`call` returns one result for each input. If `batched` is set, it returns one result that holds them all."""

    batched = False
    warning: str | None = None

    def __init__(self, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
        self.function, self.signature, self.options = partial(function, **options), inspect.signature(function), options
        named = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
        parameters = self.signature.parameters.values()
        self.names = [one.name for one in parameters if one.kind in named and one.name not in options]
        self.required = {name for name in self.names if self.signature.parameters[name].default is Parameter.empty}
        self.takes_any = any(one.kind is Parameter.VAR_KEYWORD for one in parameters)
        self.is_async = any(map(inspect.iscoroutinefunction, (self.function.func, type(self.function.func).__call__)))

    def fits(self) -> bool:
        raise NotImplementedError

    def needs(self) -> Needs:
        raise NotImplementedError

    def call(self, inputs: Sequence[RewardInput], logged: Parts) -> list[Any]:
        raise NotImplementedError

    def binds(self, *arguments: object, keywords: Sequence[str] = ()) -> bool:
        try:
            self.signature.bind(*arguments, **dict.fromkeys(keywords), **self.options)
        except TypeError:
            return False
        return True

    def among(self, names: Sequence[str]) -> list[str]:
        return [name for name in self.names if name in names]


def _named(item: RewardInput, names: Sequence[str]) -> dict[str, Any]:
    return {name: item.prompt_messages + item.replies if name == "messages" else getattr(item, name) for name in names}


class ThreeArguments(Convention):
    """Passes (prompt, response, answer) by position, whatever their names, and any of the extras by keyword."""

    @property
    def extras(self) -> list[str]:
        return [name for name in self.names if name in _EXTRAS and name not in list(self.signature.parameters)[:3]]

    def fits(self) -> bool:
        foreign = (*_EXTRAS, *_TRL_BATCHES, "data_source")
        misleading = [name for name in self.names[:3] if name in foreign] or [*{*self.names[:1]} & {*_VERL_RESPONSES}]
        if misleading:
            self.warning = (
                f"gets (prompt, response, answer) as its first three arguments, and {misleading[0]} is only a name. "
                "verl's functions also take extra_info, and TRL's **kwargs; ours take row and the like after the three"
            )
        return self.binds(*_FIRST_THREE, keywords=self.extras)

    def needs(self) -> Needs:
        return Needs(False, True, frozenset(self.extras), every_column="row" in self.extras)

    def call(self, inputs: Sequence[RewardInput], logged: Parts) -> list[Any]:
        return [self.function(*item[:3], **_named(item, self.extras)) for item in inputs]


class ByName(Convention):
    """Passes, by keyword, only those of our arguments that the function names."""

    def fits(self) -> bool:
        asked = self.among((*_FIRST_THREE, *_EXTRAS))
        return bool(self.among(("response", "raw_response", "response_ids", "messages"))) and self.binds(keywords=asked)

    def needs(self) -> Needs:
        return Needs(False, True, frozenset(self.among(_EXTRAS)), every_column="row" in self.names)

    def call(self, inputs: Sequence[RewardInput], logged: Parts) -> list[Any]:
        asked = self.among((*_FIRST_THREE, *_EXTRAS))
        return [self.function(**_named(item, asked)) for item in inputs]


class Verl(Convention):
    suffix = ""

    @property
    def responses(self) -> list[str]:
        """Returns the response's parameter. If verl's other three names are present, it may have any name."""
        others = [name + self.suffix for name in _VERL if name != "solution_str"]
        if len(self.among(others)) == len(others) and len(unknown := self.required - set(others)) == 1:
            return list(unknown)
        return self.among([name + self.suffix for name in _VERL_RESPONSES])

    @property
    def asked(self) -> list[str]:
        """Returns the keywords to pass. As in verl, a function with **kwargs gets all four."""
        four = [name + self.suffix for name in _VERL]
        return list(dict.fromkeys([*self.responses, *(four if self.takes_any else self.among(four))]))

    def fits(self) -> bool:
        return bool(self.responses) and self.binds(keywords=self.asked)

    def needs(self) -> Needs:
        columns = frozenset(name for name in ("data_source", "extra_info") if name + self.suffix in self.asked)
        return Needs(False, True, frozenset({"row", "ground_truth"}), columns, groups=self.batched)

    def call(self, inputs: Sequence[RewardInput], logged: Parts) -> list[Any]:
        return [self.function(**{name: self.value(name, item) for name in self.asked}) for item in inputs]

    def value(self, name: str, item: RewardInput) -> Any:
        if name == "extra_info":
            info = item.row.get(name) or {}
            turns = 2 * (item.episode.turns if item.episode else 1)  # verl also counts the prompt and the replies.
            ours = {"num_turns": turns, "rollout_reward_scores": {}} | (_named(item, _OF_TOOLS) if item.episode else {})
            return info | ours if isinstance(info, dict) else info
        return {"data_source": item.source, "ground_truth": item.ground_truth}.get(name, item.response)


class VerlBatched(Verl):
    batched, suffix = True, "s"

    def call(self, inputs: Sequence[RewardInput], logged: Parts) -> list[Any]:
        return [self.function(**{name: [self.value(name[:-1], item) for item in inputs] for name in self.asked})]


class Trl(Convention):
    """Follows TRL, where each parameter that the trainer does not supply names a column of the data."""

    batched = True

    def fits(self) -> bool:
        ours = self.required & {"prompt", "completion"}  # TRL passes no column under these names.
        return bool(self.among(_TRL_BATCHES)) and not ours and self.binds(keywords=self.names)

    def needs(self) -> Needs:
        columns = frozenset(self.names) - {*_TRL_BATCHES, *_TRL_TRAINER, *_OF_TOOLS}
        fields = {"row", "messages"}
        if self.takes_any or "completion_ids" in self.names:
            fields.add("response_ids")
        return Needs(False, True, frozenset(fields), columns, columns & self.required, self.takes_any, groups=True)

    def call(self, inputs: Sequence[RewardInput], logged: Parts) -> list[Any]:
        """As in TRL, completions are messages if the prompt is, unless a type annotation says otherwise."""
        hint = str(getattr(self.signature.parameters.get("completions"), "annotation", "")).lower()
        call = partial(self._call, inputs, logged)
        if "dict" in hint or hint.endswith("list[str]"):
            return [call(list if "dict" in hint else None)]
        return [self.form.call(call, bool(inputs[0].messages))]

    @cached_property
    def form(self) -> CompletionForm:
        return CompletionForm(self.is_async)

    def _call(self, inputs: Sequence[RewardInput], logged: Parts, as_messages: AsMessages | None) -> Any:
        logged.clear()  # An attempt in the other form may have logged something.
        columns = [name for name in inputs[0].row if name not in ("prompt", "completion", *self.options)]
        given: dict[str, Any] = {name: [item.row[name] for item in inputs] for name in columns}
        for name in _OF_TOOLS if inputs[0].episode else self.among(_OF_TOOLS):
            given[name] = [getattr(item, name) for item in inputs]
        given |= {
            "prompts": [as_messages(item.prompt_messages) if as_messages else item.prompt for item in inputs],
            "completions": [as_messages(item.replies) if as_messages else item.response for item in inputs],
            "completion_ids": [item.response_ids for item in inputs],
            "trainer_state": SimpleNamespace(global_step=inputs[0].progress[0], max_steps=inputs[0].progress[1]),
            "log_metric": lambda name, value: logged.setdefault(name, []).append(value),
            "log_extra": lambda column, values: None,
        }
        return self.function(**{name: x for name, x in given.items() if self.takes_any or name in self.names})


def recognise(function: Callable[..., Any], options: Mapping[str, Any], spec: str) -> Convention:
    try:
        three = ThreeArguments(function, options)
    except (TypeError, ValueError):
        raise DgpoError(
            f"reward.function {spec} has no signature that Python can read; wrap it in a function"
        ) from None
    # Neither verl nor TRL could call a function of just three arguments, so such a function's names are ignored.
    plain = len(three.required) == 3 and not three.takes_any and "extra_info" not in three.names
    others = [kind(function, options) for kind in (Verl, VerlBatched, Trl, ByName)]
    ours = {*_FIRST_THREE, *_EXTRAS} - {"messages"}  # "messages" is also a likely name for the prompt.
    if set(three.names[:3]) - ours and three.fits():  # It has its own names for the three arguments.
        others.pop()
    for convention in [three, *others] if plain else [*others, three]:
        if convention.fits():
            return convention
    with_options = f" with the options {list(options)}" if options else ""
    raise DgpoError(
        f"reward.function {spec} takes {three.signature}{with_options}, which "
        "fits no convention. Ours takes three arguments, (prompt, response, answer), and may add "
        f"{', '.join(_EXTRAS)}; verl's takes ({', '.join(_VERL)}); TRL's, (completions, **kwargs)"
    )
