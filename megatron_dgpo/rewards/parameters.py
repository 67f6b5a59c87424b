"""Decides which value each parameter of a reward function gets, and refuses a signature that has two readings."""

import re
from collections.abc import Collection, Sequence
from inspect import Parameter

THREE = ("prompt", "response", "answer")
OF_TOOLS = ("tool_rewards", "tool_metrics")
EXTRAS = ("row", "truncated", "response_ids", "raw_response", "messages", *OF_TOOLS)
VERL = ("data_source", "solution_str", "ground_truth", "extra_info")
VERL_RESPONSES = ("solution_str", "model_output", "predict_str")  # Some of verl's scorers use the last two.
VERL_BATCHES = {f"{name}s": name for name in VERL}
TRL_BATCHES = ("prompts", "completions", "completion_ids")
_KNOWN = {name: name for name in (*THREE, *EXTRAS, *VERL, *VERL_RESPONSES)}
_SAME_AS = dict.fromkeys(VERL_RESPONSES, "response") | {"ground_truth": "answer"}
# These words refuse a signature in which a name contradicts its place, and show that an optional one wants a value.
_WORDS = {
    "prompt": {"prompt", "question", "problem", "query"},
    "response": {"response", "completion", "output", "prediction", "pred", "generation", "solution", "answer"},
    "answer": {"answer", "solution", "gold", "target", "label", "reference", "ref", "truth", "gt", "expected"},
}


class Unfit(Exception):
    """Says why a function cannot be called."""


def is_batched(names: Collection[str]) -> bool:
    """Returns whether the names are those of verl's batched functions. One alone may be a plain plural."""
    return "solution_strs" in names or len(VERL_BATCHES.keys() & names) > 1


def match_parameters(parameters: Sequence[Parameter], has_args: bool) -> tuple[dict[str, str], list[str]]:
    """Returns the name of the value that each parameter gets, and the names of the values for `*args`.

    A known name gets its own value. The other parameters take what remains of (prompt, response, answer), in order.
    """
    names = [one.name for one in parameters]
    known = _KNOWN | VERL_BATCHES if is_batched(names) else _KNOWN
    values = {name: known[name] for name in names if name in known}
    taken = {_SAME_AS.get(value, value) for value in values.values()}
    remaining = [value for value in THREE if value not in taken]
    others = [one.name for one in parameters if one.name not in values and one.default is Parameter.empty]
    if "data_source" in taken:  # It stands where our functions have the prompt.
        remaining = [value for value in remaining if value != "prompt"]
    optional = [
        one
        for one, value in zip(parameters, THREE, strict=False)
        if one.name not in values and _may_be_text(one) and {value, *_suggested(one.name)} & set(remaining)
    ]
    if len(others) + len(optional) == len(remaining):
        if unclear := [one.name for one in optional if one.default]:
            raise Unfit(f"{unclear[0]} may be a setting of its own. Make it keyword-only, or give it one of our names")
        others += [one.name for one in optional]
    if len(others) > len(remaining):
        raise Unfit(f"nothing is left for {others[-1]}. Give it a default, or a value in the function's options")
    if 0 < len(others) < len(remaining) and not has_args:
        raise Unfit(f"{others[0]} could be the {' or the '.join(remaining)}. Give it the name of the one that it is")

    # Once one of our names has left its place, the order of two others shows nothing.
    is_reordered = len(others) > 1 and any(
        name in THREE and name != usual for name, usual in zip(names, THREE, strict=False)
    )
    for name, value in zip(others, remaining, strict=False):
        follows_answer = value == "response" and "answer" in names[: names.index(name)]  # as in (q, answer, key)
        _check_reading(name, value, must_say_so=is_reordered or follows_answer)
        values[name] = value
    rest = remaining[len(others) :] if has_args else []
    if not {*values.values(), *rest} & {"response", "raw_response", "response_ids", "messages", *VERL_RESPONSES}:
        raise Unfit("none of its parameters is the response")
    return values, rest


def _may_be_text(parameter: Parameter) -> bool:
    return parameter.kind is not Parameter.KEYWORD_ONLY and isinstance(parameter.default, str | None)


def _suggested(name: str) -> list[str]:
    """Returns which of the prompt, the response and the answer the words of a name may mean."""
    words = {word.lower().removesuffix("s") for word in re.findall("[A-Z]?[a-z]+", name)}
    return [one for one in THREE if words & _WORDS[one]]


def _check_reading(name: str, value: str, must_say_so: bool) -> None:
    """Raises if the parameter `name`, whose place gives it `value`, may well be meant for something else."""
    suggested = _suggested(name)
    if name in TRL_BATCHES or (value not in suggested and (suggested or must_say_so)):
        raise Unfit(
            f"by its place {name} would get the {value}, which may not be what is meant. "
            "Name the parameters prompt, response and answer, in any order"
        )
