"""Turns a YAML file and `dotted.key=value` overrides into a `Config`, or into one message that says what is wrong."""

import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, get_args, get_origin

import yaml
from pydantic import ValidationError

from megatron_dgpo.config.bounded_yaml import MAX_DEPTH, YamlReader
from megatron_dgpo.config.data import Source
from megatron_dgpo.config.schema import Config
from megatron_dgpo.config.suggestions import nearest
from megatron_dgpo.config.value_types import Section
from megatron_dgpo.errors import DgpoError

_SHOWN_CHARACTERS, _SHOWN_KEYS = 200, 50
_SHORT_FORM = re.compile(r"data\.(train|eval)\.[^.]+\.(?P<reward>reward\.)?")  # may be given as one text
_EXCLUSIVE = {"train.steps": "epochs", "train.epochs": "steps"}  # a later file or override replaces the other one


def load_config(path: Path, overrides: Sequence[str] = ()) -> Config:
    reader = YamlReader()
    return make_config(read_settings(path, reader), overrides, reader)


def read_settings(path: Path, reader: YamlReader | None = None, extended_by: Sequence[str] = ()) -> dict[str, Any]:
    """Reads a file and those that it `extends`. A later base overrides an earlier one, and the file overrides all."""
    reader = reader or YamlReader()
    settings = reader.read(path)
    if (real := os.path.realpath(path)) in extended_by:
        raise DgpoError(f"{path} extends itself")
    if not isinstance(settings, dict):
        raise DgpoError(f"{path} must hold `key: value` settings, such as output_dir and model")
    bases = settings.pop("extends", None) or []
    bases = bases if isinstance(bases, list) else [bases]
    if not all(isinstance(base, str) for base in bases):
        raise DgpoError(f"{path}: extends must name a file, or a list of files")
    merged: dict[str, Any] = {}
    for layer in (*(read_settings(path.parent / base, reader, [*extended_by, real]) for base in bases), settings):
        merged = _overlaid(merged, layer)
    return merged


def _overlaid(base: Mapping[str, Any], layer: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Merges `layer` over `base`. Sections are merged setting by setting, and any other value is replaced whole."""
    merged = dict(base)
    for name, value in layer.items():
        if (excluded := _EXCLUSIVE.get(f"{prefix}{name}")) and value is not None and excluded not in layer:
            merged.pop(excluded, None)
        # A section whose lines are all commented out reads as null.
        if _is_section(f"{prefix}{name}") and (value is None or isinstance(value, dict)):
            below = merged[name] if isinstance(merged.get(name), dict) else {}
            value = _overlaid(below, value or {}, f"{prefix}{name}.")
        merged[name] = value
    return merged


def _is_section(key: str) -> bool:
    return key in _sections()


@cache
def _sections() -> frozenset[str]:
    return frozenset(key.rpartition(".")[0] for key in known_keys(optional=False) if "." in key)


def make_config(settings: Mapping[str, Any], overrides: Sequence[str] = (), reader: YamlReader | None = None) -> Config:
    merged, reader = dict(settings), reader or YamlReader()
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals or not all(key.split(".")):
            raise DgpoError(f"an override is written dotted.key=value, not {_shortened(repr(override))}")
        given = reader.parse(text or "null", f"the override {_shortened(key)}", depth=key.count(".") + 1)
        merged = with_override(merged, key, given)
    try:
        return Config.model_validate(merged)
    except ValidationError as error:
        # A misspelt key also makes the real one missing, so the misspelling is reported first.
        unknown = [one for fault in error.errors() if fault["type"] == "extra_forbidden" for one in _unknown(fault)]
        lines = [f"unknown setting {_shortened(key)}; {suggestion(key)}" for key in unknown[:_SHOWN_KEYS]]
        if len(lines) > 1:
            lines.insert(0, f"{len(unknown)} settings are unknown:")
        if any(key.startswith("actor_rollout_ref.") for key in unknown):
            lines.append("`dgpo from-verl` converts verl's arguments into a configuration")
        raise DgpoError("\n  ".join(lines) or _explain(error.errors()[0])) from None


def with_override(settings: Mapping[str, Any], key: str, given: Any) -> dict[str, Any]:
    merged = dict(settings)
    for inner, value in _assignments(key, given):
        merged = _with_value(merged, inner.split("."), value)
        if inner in _EXCLUSIVE and value is not None:
            merged["train"].pop(_EXCLUSIVE[inner], None)
    return merged


def dump_config(config: Config) -> str:
    settings = config.model_dump(mode="json", exclude={"train": {"steps"}} if config.train.epochs else None)
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)


def dotted_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Returns stored settings by dotted key. A setting that did not exist when they were stored gets its default."""
    return _defaults() | {key: value for pair in settings.items() for key, value in _assignments(*pair)}


@cache
def _defaults() -> dict[str, Any]:
    least = Config.model_validate({"output_dir": "-", "model": {"path": "-"}, "data": {"train": "-"}})
    return {key: value for pair in least.model_dump(mode="json").items() for key, value in _assignments(*pair)}


def _assignments(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Expands a section's mapping into single settings, so that the section's other settings are kept."""
    if isinstance(value, dict) and _is_section(key):
        for name, inner in value.items():
            yield from _assignments(f"{key}.{name}", inner)
    else:
        yield key, value


def _with_value(settings: object, keys: Sequence[str], value: Any, place: str = "") -> Any:
    if len(keys) > MAX_DEPTH:  # a key inside an override's mapping may have dots of its own
        raise DgpoError(f"an override's key is nested deeper than the limit of {MAX_DEPTH} levels")
    if place == "data.train." and keys[0].isdecimal():  # as in data.train.1.weight=3
        given = settings or []
        sources = list(given) if isinstance(given, list) else [given]
        if (number := int(keys[0])) >= len(sources):
            raise DgpoError(f"data.train.{number} does not exist: its {len(sources)} source(s) are numbered from 0")
        sources[number] = _with_value(sources[number], keys[1:], value, "data.train.N.") if keys[1:] else value
        return sources
    if settings and not isinstance(settings, dict) and (short := _SHORT_FORM.fullmatch(place)):
        settings = {"function" if short["reward"] else "path": settings}
    section = dict(settings) if isinstance(settings, dict) else {}
    section[keys[0]] = _with_value(section.get(keys[0]), keys[1:], value, f"{place}{keys[0]}.") if keys[1:] else value
    return section


def known_keys(section: type[Section] = Config, prefix: str = "", optional: bool = True) -> Iterator[str]:
    """Yields every dotted key. With `optional`, that includes the keys inside sections that may be null."""
    for name, field in section.model_fields.items():
        yield prefix + name
        kinds = [field.annotation]
        if optional and get_origin(field.annotation) not in (list, dict):
            kinds += get_args(field.annotation)
        for kind in kinds:
            if isinstance(kind, type) and issubclass(kind, Section):
                yield from known_keys(kind, f"{prefix}{name}.", optional)


def _unknown(fault: Mapping[str, Any]) -> Iterator[str]:
    """Yields the unknown key in a pydantic error. For a mapping that resembles no known section, it yields its keys."""

    def inside(key: str, value: Any) -> Iterator[str]:
        if not (isinstance(value, dict) and value) or any(map(_is_section, nearest(key, list(known_keys())))):
            yield key
        else:
            yield from (found for name, inner in value.items() for found in inside(f"{key}.{name}", inner))

    return itertools.islice(inside(".".join(map(str, fault["loc"])), fault["input"]), 10 * _SHOWN_KEYS)


def _explain(fault: Mapping[str, Any]) -> str:
    key = _shortened(".".join(map(str, fault["loc"])))
    message = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "missing":
        return f"the setting {'model.path' if key == 'model' else key} is required"
    if fault["type"] == "model_type" and re.fullmatch(r"data\.(train|eval)\.[^.]+", key):
        return f"{key} is {_shortened(repr(fault['input']))}: a source must be a path, or a mapping with the key path"
    if fault["type"] == "model_type":
        inner = [known for known in known_keys() if known.startswith(f"{key}.")]
        return f"{key} is a section and takes no value of its own; it holds {', '.join(inner)}"
    if fault["type"] == "value_error" and isinstance(fault["input"], dict):
        return message
    return f"{key} is {_shortened(repr(fault['input']))}: {message[0].lower()}{message[1:]}"


def _shortened(text: str) -> str:
    return text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "..."


def suggestion(key: str) -> str:
    source = re.match(r"data\.(train|eval)\.[^.]+\.", key)
    found = nearest(key[:_SHOWN_CHARACTERS], list(known_keys(Source, source[0]) if source else known_keys()))
    return f"did you mean {' or '.join(found)}?" if found else "docs/configuration.md lists the settings"
