"""Chooses the prompt column and the answer column, once for each file, so that all of its rows use the same."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from megatron_dgpo.config.data import DataConfig
from megatron_dgpo.errors import DgpoError

# The first tier that has a column decides. Within a tier, columns must agree.
_PROMPTS = (("prompt", "messages", "conversations"), ("question", "problem", "query"), ("instruction",), ("input",))
_ANSWERS = (
    ("reward_model.ground_truth",),
    ("ground_truth", "expected_answer", "final_answer", "answer", "answers", "gt", "gold", "gold_answer"),
    ("target",),
    ("solution", "label"),
    ("answerkey", "answer_key", "answer_index", "correct"),
)
REPLIES = (("response", "completion", "output"), ("solution",), ("answer", "target"))
_TIERS = {"prompt": _PROMPTS, "answer": _ANSWERS, "reply": REPLIES}
# These columns often hold a part of the problem.
_CONTEXT = ("body", "context", "passage", "system", "system_prompt")
_MEDIA = ("image", "images", "video", "videos", "audio", "audios")
_FOR_THE_PROMPT = ("choices", "options", "tools", "chat_template_kwargs", "data_source")
ONE_OPTION = re.compile(r"(?:option_?|choice_?|answer_)?([a-z])")
"""Matches the tidied name of a column that holds a single option."""
PROMPT_NAMES = [name for tier in _PROMPTS for name in tier]
REPLY_NAMES = [name for tier in REPLIES for name in tier]
_KNOWN = {name.partition(".")[0] for tier in (*_PROMPTS, *_ANSWERS) for name in tier}


def tidy(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.strip().casefold())


def is_wanted(name: str, settings: DataConfig) -> bool:
    named = settings.prompt_column, settings.answer_column, settings.choices_column, *settings.template_columns
    wanted = *_KNOWN, *_FOR_THE_PROMPT, *map(tidy, filter(None, named))
    return any(one.partition(".")[0] == tidy(name).partition(".")[0] for one in wanted) or bool(
        ONE_OPTION.fullmatch(tidy(name))
    )


def is_header(names: Sequence[str], settings: DataConfig) -> bool:
    prompts = [settings.prompt_column] if settings.prompt_column else list(PROMPT_NAMES)
    prompts += settings.template_columns
    return any(tidy(name) in (tidy(prompt), tidy(prompt).partition(".")[0]) for name in names for prompt in prompts)


def look_up(row: Any, name: str, unpack: Callable[[Any], Any]) -> Any:
    """Returns a column's value, ignoring case and spacing. A dot selects a struct's field, unless a name has it."""
    if not isinstance(row, Mapping):
        return None
    if name in row:
        return row[name]
    first, dot, rest = name.partition(".")
    if dot and first in row:
        return look_up(unpack(row[first]), rest, unpack)
    tidied = {tidy(str(key)): value for key, value in row.items()}
    if tidy(name) in tidied or not dot:
        return tidied.get(tidy(name))
    return look_up(unpack(tidied.get(tidy(first))), rest, unpack)


def choose(
    row: Mapping[str, Any],
    kind: str,
    named: str | None,
    unpack: Callable[[Any], Any],
    agree: Callable[[Any, Any], bool],
) -> str | None:
    """Returns the column for a "prompt", an "answer" or SFT's "reply" from a file's first row, or else None."""
    own = {tidy(key): key for key in row}
    for tier in [(named,)] if named else _TIERS[kind]:
        present = [name for name in tier if name in row or tidy(name) in own or look_up(row, name, unpack) is not None]
        filled = [name for name in present if look_up(row, name, unpack) not in (None, "")]
        for other in filled[1:]:
            if not agree(look_up(row, filled[0], unpack), look_up(row, other, unpack)):
                raise missing_column(row, kind, f"either {filled[0]} or {other} could hold the {kind}, and they differ")
        for name in filled or present:
            return name if name in row else own.get(tidy(name), name)
    if named:
        raise missing_column(row, kind, f"there is no column {named}")
    return None


def left_out(names: Iterable[str], prompt: str | None) -> list[str]:
    """Returns the unused columns that a user might expect to find in the prompt."""
    context = [*_CONTEXT, "choices", "options"]
    if tidy(prompt or "") == "instruction":
        context.append("input")
    return [name for name in names if tidy(name) in context]


def media(names: Iterable[str]) -> list[str]:
    return [name for name in names if tidy(name) in _MEDIA]


def missing_column(row: Mapping[str, Any], kind: str, problem: str) -> DgpoError:
    setting = "answer" if kind == "reply" else kind
    return DgpoError(f"{problem}; the columns are {', '.join(row)}. Name it with data.{setting}_column")
