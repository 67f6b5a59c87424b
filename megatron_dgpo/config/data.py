"""Defines the settings for data: where the rows come from, and how they become prompts."""

import re
from datetime import date
from os import PathLike
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, SerializerFunctionWrapHandler, model_serializer, model_validator

from megatron_dgpo.config.reward import RewardConfig
from megatron_dgpo.config.value_types import Count, Positive, Section, Text, UserPath, listed

_RUN_WIDE_REWARD_SETTINGS = ("overlong_buffer", "max_failure_rate")


def _benchmark_name(value: str) -> str:
    if not re.fullmatch(r"\w[\w.+ -]{0,99}", value):
        raise ValueError("names a file, so it may hold only letters, digits, spaces and _ . + -")
    return value


def _encoding(value: str) -> str:
    try:
        b" ".decode(value, "ignore")
    except LookupError:
        raise ValueError("must be a text encoding, such as cp1252 or gb18030") from None
    return value


def _template_options(value: dict[str, Any]) -> dict[str, Any]:
    ours = r"conversation|messages|tokenize|add_generation_prompt|continue_final_message|chat_template|return_\w+"
    if taken := [key for key in value if re.fullmatch(ours, key)]:
        raise ValueError(f"data.chat_template_options cannot set {taken[0]}: the trainer decides it")
    return value


def _template(value: str) -> str:
    if re.search(r"[\x00-\x08\x0b-\x1f]", value):
        raise ValueError("holds a control character: in YAML, write a backslash inside single quotes")
    return value


def _not_a_template(value: object) -> object:
    if isinstance(value, str) and re.search(r"[./{]", value):
        raise ValueError("must be true or false; a template of your own goes in a file, data.chat_template_path")
    return value


class RowSettings(Section):
    """Holds the settings that turn data rows into prompts. They apply to every source that does not override them."""

    prompt_column: Text | None = None
    answer_column: Text | None = None
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    skip_invalid: bool = False
    prompt_template: Annotated[str, AfterValidator(_template)] | None = None
    chat_template: Annotated[bool, BeforeValidator(_not_a_template)] = True
    chat_template_path: UserPath | None = None
    max_prompt_tokens: Count | None = None
    system_prompt: str | None = None
    template_columns: Annotated[list[Text], BeforeValidator(listed)] = []
    chat_template_options: Annotated[dict[str, Any], AfterValidator(_template_options)] = {}
    chat_template_date: date = date(2026, 1, 1)
    continue_assistant: bool = False
    choices_column: Text | None = None
    choice_answer: Literal["letter", "index", "index_from_1", "text"] | None = None
    answer_list: Literal["any", "all"] | None = None

    def check_templates(self) -> None:
        if self.chat_template_path and not self.chat_template:
            raise ValueError("data.chat_template_path is set, but data.chat_template: false applies no template")
        template = self.prompt_template or "{question}"
        uses_columns = any(f"{{{name}}}" in template for name in self.template_columns)
        allowed_counts = (0, 1) if uses_columns else (1,)
        if template not in ("dapo", "boxed") and template.count("{question}") not in allowed_counts:
            raise ValueError(
                "data.prompt_template must be dapo, boxed, or a text that holds {question} once, "
                "or that names one of data.template_columns"
            )
        for name in self.template_columns:
            if f"{{{name}}}" not in template + (self.system_prompt or ""):
                raise ValueError(
                    f"data.template_columns lists {name}, but {{{name}}} is in neither data.prompt_template "
                    "nor data.system_prompt"
                )


def _reward_section(value: object) -> object:
    return {"function": value} if isinstance(value, str | list) else value


class Source(RowSettings):
    """Describes one entry of data.train or data.eval. Only the settings that the user gave are applied and saved."""

    path: UserPath
    weight: Positive | None = None
    limit: Count | None = None
    reward: Annotated[RewardConfig | None, BeforeValidator(_reward_section)] = None

    @property
    def is_plain(self) -> bool:
        return self.model_fields_set == {"path"}

    @model_validator(mode="before")
    @classmethod
    def _a_path_is_enough(cls, value: object) -> object:
        return {"path": value} if isinstance(value, str | PathLike) else value

    @model_serializer(mode="wrap")
    def _as_it_was_given(self, serialize: SerializerFunctionWrapHandler) -> Any:
        given = {name: value for name, value in serialize(self).items() if name in self.model_fields_set}
        if self.reward:
            given["reward"] = {name: x for name, x in given["reward"].items() if name in self.reward.model_fields_set}
        return given["path"] if self.is_plain else given


def _sources(value: object) -> object:
    return [value] if isinstance(value, str | PathLike | dict) else value


class DataConfig(RowSettings):
    train: Annotated[list[Source], BeforeValidator(_sources)] = []
    eval: dict[Annotated[str, AfterValidator(_benchmark_name)], Source] = {}
    shuffle: bool = True

    @property
    def sources(self) -> dict[str, Source]:
        """Returns every training and evaluation source by its dotted key, such as "data.train.0"."""
        train = {f"data.train.{number}": source for number, source in enumerate(self.train)}
        return train | {f"data.eval.{name}": source for name, source in self.eval.items()}

    def of(self, source: Source) -> Self:
        """Returns these settings, overridden by those that the source gives."""
        own = source.model_fields_set & RowSettings.model_fields.keys()
        return self.model_copy(update={name: getattr(source, name) for name in own})

    @model_validator(mode="after")
    def _every_source_is_in_order(self) -> Self:
        if not self.sources or any(source.is_plain for source in self.sources.values()):
            self.check_templates()
        for name, source in self.sources.items():
            try:
                self.of(source).check_templates()
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
            if source.weight and name.startswith("data.eval."):
                raise ValueError(f"{name} has a weight, but every evaluation set is scored by itself")
            for key in _RUN_WIDE_REWARD_SETTINGS:
                if source.reward and key in source.reward.model_fields_set:
                    raise ValueError(f"{name}: reward.{key} holds for the whole run, and cannot be set for one source")
        return self
