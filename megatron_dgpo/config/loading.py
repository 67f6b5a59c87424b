"""Turns a YAML file and `dotted.key=value` overrides into a `Config`, or into one message that says what is wrong."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

import yaml
from pydantic import ValidationError

from megatron_dgpo.config.kinds import Section
from megatron_dgpo.config.schema import Config
from megatron_dgpo.errors import DgpoError


def load_config(path: Path, overrides: Sequence[str] = ()) -> Config:
    return make_config(read_settings(path), overrides)


def read_settings(path: Path, heirs: Sequence[Path] = ()) -> dict[str, Any]:
    """Reads a file and those that it `extends`, relative to itself. Later files win, and this one wins over all."""
    if path.resolve() in heirs:
        raise DgpoError(f"{path} extends itself")
    try:
        settings = _parse(path.read_bytes(), str(path))  # given bytes, PyYAML honours a byte-order mark
    except OSError as error:
        raise DgpoError(f"cannot read the configuration {path}: {error.strerror}") from None
    if not isinstance(settings, dict):
        raise DgpoError(f"{path} must hold `key: value` settings, such as output_dir and model")
    bases = settings.pop("extends", None) or []
    bases = bases if isinstance(bases, list) else [bases]
    if not all(isinstance(base, str) for base in bases):
        raise DgpoError(f"{path}: extends must name a file, or a list of files")
    merged: dict[str, Any] = {}
    for layer in (*(read_settings(path.parent / base, [*heirs, path.resolve()]) for base in bases), settings):
        merged = _overlaid(merged, layer)
    return merged


def _overlaid(base: Mapping[str, Any], layer: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Merges `layer` over `base`. Sections are merged setting by setting, and any other value is replaced whole."""
    merged = dict(base)
    for name, value in layer.items():
        # A section whose lines are all commented out reads as null.
        if _is_section(f"{prefix}{name}") and (value is None or isinstance(value, dict)):
            below = merged[name] if isinstance(merged.get(name), dict) else {}
            value = _overlaid(below, value or {}, f"{prefix}{name}.")
        merged[name] = value
    return merged


def _is_section(key: str) -> bool:
    return any(known.startswith(f"{key}.") for known in known_keys(optional=False))


def make_config(settings: Mapping[str, Any], overrides: Sequence[str] = ()) -> Config:
    merged = dict(settings)
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals or not all(key.split(".")):
            raise DgpoError(f"an override is written dotted.key=value, not {override!r}")
        for inner, value in _assignments(key, _parse(text, f"the override {key}")):
            merged = _with_value(merged, inner.split("."), value)
    try:
        return Config.model_validate(merged)
    except ValidationError as error:
        # A misspelt key also makes the real one missing, so the misspelling is reported first.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise DgpoError(_explain(faults[0])) from None


def dump_config(config: Config) -> str:
    return yaml.safe_dump(config.model_dump(mode="json"), sort_keys=False, allow_unicode=True)


def _assignments(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Expands a mapping given for a section into single settings, so that the section's others are kept."""
    if isinstance(value, dict) and _is_section(key):
        for name, inner in value.items():
            yield from _assignments(f"{key}.{name}", inner)
    else:
        yield key, value


def _with_value(settings: object, keys: Sequence[str], value: Any) -> dict[str, Any]:
    section = dict(settings) if isinstance(settings, dict) else {}
    section[keys[0]] = _with_value(section.get(keys[0]), keys[1:], value) if keys[1:] else value
    return section


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, where PyYAML would silently keep the last value."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
            if key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"{key.value} is set twice", problem_mark=key.start_mark)
            seen.add(key.value)
        return super().construct_mapping(node, deep)


def _integer(loader: _Loader, node: yaml.ScalarNode) -> int | str:
    """Keeps 010 as text, which later becomes ten or stays a folder's name. YAML 1.1 would read it as eight."""
    return node.value if re.fullmatch(r"0\d+", node.value) else loader.construct_yaml_int(node)


# No setting is a date, and a folder may well be named like one.
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)
_Loader.add_constructor("tag:yaml.org,2002:int", _integer)


def _parse(text: str | bytes, source: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise DgpoError(f"{source}{line}: {error.problem}") from None
    except (ValueError, RecursionError) as error:  # PyYAML cannot convert a tag or a number
        raise DgpoError(f"{source}: cannot read a value: {error}") from None
    except yaml.YAMLError as error:
        raise DgpoError(f"{source} is not UTF-8 or UTF-16 text: {str(error).splitlines()[0]}") from None


def known_keys(section: type[Section] = Config, prefix: str = "", optional: bool = True) -> Iterator[str]:
    """Yields every dotted key. With `optional`, that includes the keys inside sections that may be null."""
    for name, field in section.model_fields.items():
        yield prefix + name
        for kind in (field.annotation, *get_args(field.annotation) * optional):
            if isinstance(kind, type) and issubclass(kind, Section):
                yield from known_keys(kind, f"{prefix}{name}.", optional)


def _explain(fault: Mapping[str, Any]) -> str:
    key = ".".join(map(str, fault["loc"]))
    message = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "extra_forbidden":
        return f"unknown setting {key}; {suggestion(key)}"
    if fault["type"] == "missing":
        return f"the setting {'model.path' if key == 'model' else key} is required"
    if fault["type"] == "model_type":
        inner = [known for known in known_keys() if known.startswith(f"{key}.")]
        return f"{key} is a section and takes no value of its own; it holds {', '.join(inner)}"
    if fault["type"] == "value_error" and isinstance(fault["input"], dict):
        return message
    return f"{key} is {fault['input']!r}: {message[0].lower()}{message[1:]}"


def suggestion(key: str) -> str:
    known = list(known_keys())
    elsewhere = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2]]
    nearest = difflib.get_close_matches(key, elsewhere or known, n=1, cutoff=0 if elsewhere else 0.6)
    return f"did you mean {nearest[0]}?" if nearest else "docs/configuration.md lists the settings"
