"""Warns when a data set does not fit rollout.tools, so that the tools or the model would miss something."""

import json
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from megatron_dgpo.config.data import DataConfig
from megatron_dgpo.data.columns import look_up
from megatron_dgpo.data.formats import read_rows
from megatron_dgpo.data.messages import structured
from megatron_dgpo.data.problems import DataSet
from megatron_dgpo.data.templates import is_chat_formatted
from megatron_dgpo.environments.loading import takes_row


def tool_warnings(found: DataSet, settings: DataConfig, tools: Mapping[str, Callable[..., Any]]) -> Iterator[str]:
    if not tools:
        return
    if count := sum("tools" in json.loads(one.template_options or "{}") for one in found.problems):
        yield f"{count} prompt(s) show the model their own column of tools; only those in rollout.tools can be run"
    if count := sum(is_chat_formatted(one.messages[0][1]) for one in found.problems):
        yield f"{count} prompt(s) are in a chat format already, so the schemas of rollout.tools are not added"
    if "extra_info" in (*found.unused, *found.problems[0].row):
        with_rows = {name for name, tool in tools.items() if takes_row(tool)}
        if names := sorted(
            {name for path in found.columns for name in _tools_kwargs(Path(path), settings)} - with_rows
        ):
            yield (
                f"extra_info.tools_kwargs has values for {', '.join(names)[:200]}, which no tool gets; to read them, "
                "give the tool a parameter `row`, and leave that out of its docstring"
            )


def _tools_kwargs(path: Path, settings: DataConfig) -> Iterator[str]:
    """Yields the names of the tools for which rows have verl's values. The problems need not have kept this column."""
    parsed = partial(structured, padded=True)  # either level may have been saved as JSON text
    for _, row in read_rows(path, settings, lambda _: None, lambda name: name == "extra_info"):
        values = parsed(look_up(row, "extra_info.tools_kwargs", parsed))
        if isinstance(values, dict):
            yield from (str(name) for name, own in values.items() if own)
