"""Functions that a setting names as "file.py:name" or "module:name"."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from megatron_dgpo.errors import DgpoError, describe


def load_function(spec: str, setting: str) -> Callable[..., Any]:
    source, _, name = spec.rpartition(":")
    if not callable(function := getattr(load_module(spec, setting), name, None)):
        raise DgpoError(f"{setting}: {source} has no function {name}")
    return function


def load_module(spec: str, setting: str) -> ModuleType:
    source, _, name = spec.rpartition(":")
    if not source or not name:
        raise DgpoError(f'{setting} must be "file.py:name" or "module:name", not {spec!r}')
    try:
        if not source.endswith(".py"):
            return _import_module(source)
        path = Path(source).expanduser().absolute()
        return _import_file(path, path.read_bytes())
    except Exception as error:
        raise DgpoError(f"{setting}: cannot import {source}: {describe(error)}") from None


def _import_module(name: str) -> ModuleType:
    _search_last(Path.cwd())  # a console script's path lacks the current folder
    return importlib.import_module(name)


@cache
def _import_file(path: Path, content: bytes) -> ModuleType:
    """Once for each content, so that several functions of one file share its state."""
    _search_last(path.resolve().parent)  # so that the file can import its neighbours
    spec = importlib.util.spec_from_file_location(f"_dgpo_user_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _search_last(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
