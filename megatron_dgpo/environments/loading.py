"""Loads and checks the tools and the environment that the settings name."""

import inspect
import re
from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any

from megatron_dgpo.config.data import Source
from megatron_dgpo.config.reward import ENVIRONMENT, TOOLS, RewardConfig
from megatron_dgpo.config.schema import Config, RolloutConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.user_code import load_function

_METHODS: dict[str, tuple[str, ...]] = {"__init__": ("self", "row"), "step": ("self", "text")}
_METHODS |= dict.fromkeys(("first_message", "reward", "close"), ("self",))


def load_tools(settings: RolloutConfig) -> dict[str, Callable[..., Any]]:
    """Returns the tools, keyed by the names with which the model calls them."""
    tools: dict[str, Callable[..., Any]] = {}
    for spec in settings.tools:
        tool = load_function(spec, "rollout.tools")
        if not inspect.isroutine(inspect.unwrap(tool)):
            raise DgpoError(f"rollout.tools: {spec} is not a function; a class goes in rollout.environment")
        if any(one.kind is one.POSITIONAL_ONLY for one in inspect.signature(tool).parameters.values()):
            raise DgpoError(f"rollout.tools: {spec} has a positional-only parameter; a model passes arguments by name")
        if tool.__name__ in tools:
            raise DgpoError(f"rollout.tools has two functions named {tool.__name__}")
        tools[tool.__name__] = tool
    return tools


def takes_row(tool: Callable[..., Any]) -> bool:
    """Returns whether the tool gets the data row: it has a parameter `row` that its docstring does not describe."""
    described = re.search(r"(?m)^\s*row\s*(\(.*\))?:", (inspect.getdoc(tool) or "").partition("Args:")[2])
    return "row" in inspect.signature(tool).parameters and not described


def _without_row(tool: Callable[..., Any]) -> Callable[..., Any]:
    """Returns a stand-in that has the tool's name and docstring, and only the parameters that the model gives."""
    stand_in: Any = wraps(tool)(lambda: None)
    signature = inspect.signature(tool)
    stand_in.__signature__ = signature.replace(parameters=[x for x in signature.parameters.values() if x.name != "row"])
    stand_in.__annotations__ = {name: hint for name, hint in tool.__annotations__.items() if name != "row"}
    return stand_in


def reads_rows(settings: RolloutConfig) -> bool:
    return bool(settings.environment) or any(map(takes_row, load_tools(settings).values()))


def row_warnings(settings: RolloutConfig) -> Iterator[str]:
    for one in (schema["function"] for schema in tool_schemas(settings)):
        if one["parameters"]["properties"].get("row", {}).get("type") == "object":
            yield (
                f"the model sees and fills the parameter row of {one['name']}, because the docstring describes it; "
                "to get the data row there, leave it out of the docstring"
            )


def tool_schemas(settings: RolloutConfig) -> list[dict[str, Any]]:
    schemas = []
    for name, tool in load_tools(settings).items():
        from transformers.utils import get_json_schema

        try:
            schemas.append(get_json_schema(_without_row(tool) if takes_row(tool) else tool))
        except Exception as error:  # transformers raises assorted exceptions, and a type hint may raise anything.
            raise DgpoError(
                f"rollout.tools: {name} needs type hints, and a docstring that lists its parameters under Args: "
                f"({error})"
            ) from None
    return schemas


def load_environment(settings: RolloutConfig) -> Any:
    """Returns the environment's class, or None if the run has no environment."""
    if not (spec := settings.environment):
        return None
    kind = load_function(spec, "rollout.environment")
    if not inspect.isclass(kind) or not hasattr(kind, "step") or kind.__init__ is object.__init__:
        raise DgpoError(f"rollout.environment: {spec} must be a class with __init__(self, row) and step(self, text)")
    for name, arguments in _METHODS.items():
        try:
            if hasattr(kind, name):
                inspect.signature(getattr(kind, name)).bind(*arguments)
        except (TypeError, ValueError):
            raise DgpoError(
                f"rollout.environment: {spec} must have the method {name}({', '.join(arguments)})"
            ) from None
    return kind


def reward_settings(config: Config, source: Source | None = None) -> RewardConfig:
    """Returns the reward settings, in which an environment's own reward is the default function."""
    reward = config.reward.overlaid(source.reward if source else None)
    has_reward = hasattr(load_environment(config.rollout), "reward")
    if not has_reward and any(one.function == ENVIRONMENT for one in reward.functions):
        raise DgpoError(f"reward.function names {ENVIRONMENT}, but no rollout.environment has a method reward")
    if not config.rollout.tools and any(one.function == TOOLS for one in reward.functions):
        raise DgpoError(f"reward.function names {TOOLS}, but rollout.tools has none")
    return reward.model_copy(update={"function": ENVIRONMENT}) if has_reward and reward.function is None else reward
