"""Reads verl's Hydra arguments, and keeps account of what became of each one."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from megatron_dgpo.commands.from_verl.keys import FIXED, NO_EFFECT, RENAMED
from megatron_dgpo.config.bounded_yaml import YamlReader
from megatron_dgpo.config.loading import with_override
from megatron_dgpo.errors import DgpoError

_REFERENCE = re.compile(r"\$\{([\w.]+)\}")


class Arguments:
    def __init__(self, words: Sequence[str]) -> None:
        self.values: dict[str, Any] = {}
        self.typed: dict[str, str] = {}
        """This holds each key as the user wrote it."""
        self.mapped: dict[str, str] = {}
        self.unused: dict[str, str] = {}
        self.refused: dict[str, str] = {}
        self.settings: dict[str, Any] = {}
        self.pending: list[str] = []
        for word in words:
            key, equals, text = word.lstrip("+").partition("=")
            if not equals or not re.fullmatch(r"[\w@/-]+(\.[\w@/-]+)*", key):
                raise DgpoError(f"verl's arguments are written KEY=VALUE, not {word[:200]!r}")
            for typed, value in _flattened(key, _parse(text, key)):
                short = _short(typed)
                self.values[short], self.typed[short] = value, typed
        for key, value in self.values.items():
            self.values[key] = self._resolved(key, value)

    def take(self, key: str, default: Any = None) -> Any:
        """Returns the key's value, or `default` if it was not given. The next `put` records a given key as mapped."""
        if key not in self.values:
            return default
        self.pending.append(key)
        value = self.values[key]
        if value is not None and isinstance(default, int | float) and not isinstance(value, int | float):
            raise DgpoError(
                f"{self.typed[key]} must be {'True or False' if type(default) is bool else 'a number'}, not {value!r}"
            )
        return value

    def under(self, prefix: str) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key in (key for key in self.values if key.startswith(prefix)):
            *outer, last = key.removeprefix(prefix).split(".")
            section = found
            for name in outer:
                section = section.setdefault(name, {})
                if not isinstance(section, dict):
                    raise DgpoError(f"{self.typed[key]} lies inside another argument, which has a value of its own")
            section[last] = self.take(key)
        return found

    def choose(self, key: str, default: Any, options: Mapping[Any, Any]) -> Any:
        """Returns what `options` has for the key's value. Any other value is refused."""
        value = self.take(key, default)
        if not isinstance(value, list) and value in options:
            return options[value]
        self.refuse(key, f"the values with an equivalent are {', '.join(map(str, options))}")
        return next(iter(options.values()))

    def mark_mapped(self, setting: str) -> None:
        """Records that the keys which were taken since the last call are mapped to `setting`."""
        for key in self.pending:
            self.mapped.setdefault(key, setting)
        self.pending = []

    def put(self, setting: str, value: Any) -> None:
        """Sets `setting` to `value` unless that is None, and records the verl keys just read as mapped to it."""
        self.mark_mapped(setting)
        if value is not None:
            self.settings = with_override(self.settings, setting, value)

    def copy(self, setting: str, key: str, default: Any = None) -> Any:
        value = self.take(key, default)
        self.put(setting, value)
        return value

    def ignore(self, prefix: str, reason: str) -> None:
        self.unused |= {key: reason for key in self.values if key.startswith(prefix) and key not in self.mapped}

    def refuse(self, key: str, advice: str) -> None:
        self.refused[key] = advice

    def account_for_the_rest(self) -> None:
        for key in self.values:
            if key in self.mapped or key in self.unused or key in self.refused:
                continue
            if reason := next((reason for reason, keys in NO_EFFECT.items() if re.fullmatch(keys, key)), None):
                self.unused[key] = reason
            elif not (fixed := next((one for keys, one in FIXED.items() if re.fullmatch(keys, key)), None)):
                self.refuse(key, "it has no known equivalent; remove it if it does not matter")
            elif self.values[key] in fixed[0]:
                self.unused[key] = "its value is what happens here anyway"
            else:
                self.refuse(key, fixed[1] or f"only {fixed[0][0]} has an equivalent")

    def describe(self, key: str) -> str:
        if key in self.values:
            return f"{self.typed[key]}={self.values[key]!r}"
        return f"actor_rollout_ref.{key}" if key.startswith(("actor.", "model.", "rollout.")) else key

    def _resolved(self, key: str, value: Any) -> Any:
        """Fills in each ${other.key} that is among the arguments."""
        if not isinstance(value, str) or "${" not in value:
            return value
        if (whole := _REFERENCE.fullmatch(value)) and _short(whole[1]) in self.values:
            value = self.values[_short(whole[1])]
        else:
            value = _REFERENCE.sub(lambda one: str(self.values.get(_short(one[1]), one[0])), value)
        if isinstance(value, str) and "${" in value:
            raise DgpoError(f"{self.typed[key]} refers to something that is not an argument; write out its value")
        return value


def _parse(text: str, key: str) -> Any:
    if text in ("", "None"):
        return None
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+", text):  # YAML would read 1e-6 as text
        return float(text)
    if text.startswith("{"):  # Hydra needs no space after a colon
        text = re.sub(r"([{,]\s*\w+):", r"\1: ", text)
    is_typed = text[0] in "[{'\"" or re.fullmatch(r"(?i)true|false|null|[-+]?[\d._]+", text)
    return YamlReader().parse(text, f"the argument {key}") if is_typed else text


def _flattened(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _flattened(f"{key}.{name}", inner)
    else:
        yield key, value


def _short(key: str) -> str:
    return next((new + key.removeprefix(old) for old, new in RENAMED.items() if key.startswith(old)), key)
