"""Defines the settings for rewards and tools."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, SerializerFunctionWrapHandler, ValidationError, model_serializer

from megatron_dgpo.config.value_types import Count, Natural, Numeric, Positive, Section, Text, UpToOne, listed

BUILT_IN, ENVIRONMENT, TOOLS = "built_in", "environment", "tools"


class WeightedFunction(Section):
    function: Text
    weight: Annotated[float, Numeric] = 1.0
    name: Text | None = None
    options: dict[str, Any] = {}
    completions: Literal["messages", "text"] | None = None

    @model_serializer(mode="wrap")
    def _dump(self, handler: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leaves `completions` out unless it is set, because a resumed run compares each entry with its record."""
        return {key: value for key, value in handler(self).items() if key != "completions" or value}

    @property
    def label(self) -> str:
        return self.name or self.function.rpartition(":")[2]


def _functions(value: object) -> object:
    """Validates a list or mapping in `reward.function`. Pydantic's error would describe only the union's first type."""
    if not isinstance(value, list | dict):
        return value
    given = value if type(value) is list else [value]
    entries = [{"function": one} if isinstance(one, str) else one for one in given]
    try:
        functions = list(map(WeightedFunction.model_validate, entries))
    except ValidationError:
        functions = []
    if not functions:
        raise ValueError(
            "reward.function must be file.py:name, or a list of {function, weight, name, options, completions}, "
            "where completions is messages or text"
        )
    if len({one.label for one in functions}) < len(functions):
        raise ValueError("two functions of reward.function have one name; give each its own, as in {name: length}")
    return functions


class RewardConfig(Section):
    function: Annotated[Text | list[WeightedFunction] | None, BeforeValidator(_functions)] = None
    correctness: Annotated[list[Text], BeforeValidator(listed)] = []
    workers: Count = 2
    strict: bool = False
    concurrency: Count = 32
    timeout_seconds: Positive | None = None
    memory_megabytes: Count = 4096
    on_failure: Annotated[float, Numeric] | None = None
    max_failure_rate: UpToOne = 0.25
    overlong_buffer: Natural = 0
    on_truncation: Annotated[float, Numeric] | None = None

    @property
    def functions(self) -> list[WeightedFunction]:
        """Returns the configured functions. The list is empty if only the built-in reward is used."""
        if isinstance(self.function, str):
            return [] if self.function == BUILT_IN else [WeightedFunction(function=self.function)]
        return self.function or []

    def overlaid(self, own: "RewardConfig | None") -> Self:
        """Returns a copy with a data source's settings applied. Setting only `function` also clears `correctness`."""
        given = {name: getattr(own, name) for name in own.model_fields_set} if own else {}
        if "function" in given:
            given.setdefault("correctness", [])
        return self.model_copy(update=given)


class CallsConfig(Section):
    per_turn: Count = 8
    timeout_seconds: Positive = 30
    max_characters: Count = 8000
    workers: Count = 8
    concurrency: Count = 256
    memory_megabytes: Count = 4096
