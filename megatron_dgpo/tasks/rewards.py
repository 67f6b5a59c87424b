"""The built-in reward, and the user's."""

import importlib
import importlib.util
import inspect
import math
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from megatron_dgpo.errors import DgpoError, describe
from megatron_dgpo.tasks.answers import is_correct

Reward = Callable[[str, str, str], float]
"""(prompt, response, answer) -> reward"""


def answer_reward(prompt: str, response: str, answer: str) -> float:
    return 1.0 if is_correct(response, answer) else -1.0


def load_reward(spec: str | None) -> Reward:
    """`spec` is "file.py:name" or "module:name"; None is the built-in reward."""
    if spec is None:
        return answer_reward
    function = load_function(spec, "reward.function")
    try:
        inspect.signature(function).bind("prompt", "response", "answer")
    except TypeError:
        raise DgpoError(f"reward.function {spec} must take three arguments: (prompt, response, answer)") from None

    def checked(prompt: str, response: str, answer: str) -> float:
        try:
            value = function(prompt, response, answer)
        except Exception as error:
            raise DgpoError(f"reward.function {spec} failed on {response[:80]!r}: {describe(error)}") from None
        with suppress(TypeError, ValueError, OverflowError):
            if math.isfinite(value):
                return float(value)
        raise DgpoError(f"reward.function {spec} returned {value!r} for {response[:80]!r}, not a finite number")

    return checked


def load_function(spec: str, setting: str) -> Callable[..., Any]:
    source, _, name = spec.rpartition(":")
    if not source or not name:
        raise DgpoError(f'{setting} must be "file.py:name" or "module:name", not {spec!r}')
    try:
        module = _import_file(Path(source).expanduser()) if source.endswith(".py") else _import_module(source)
    except Exception as error:
        raise DgpoError(f"{setting}: cannot import {source}: {describe(error)}") from None
    if not callable(getattr(module, name, None)):
        raise DgpoError(f"{setting}: {source} has no function {name}")
    return getattr(module, name)


def _import_module(name: str) -> ModuleType:
    _search_last(Path.cwd())  # a console script's path lacks the current folder
    return importlib.import_module(name)


def _import_file(path: Path) -> ModuleType:
    _search_last(path.resolve().parent)  # so that the file can import its neighbours
    spec = importlib.util.spec_from_file_location(f"_dgpo_user_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _search_last(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
