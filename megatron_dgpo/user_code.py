"""Loads the functions that a setting names as "file.py:name" or "module:name"."""

import hashlib
import importlib
import importlib.util
import inspect
import sys
import sysconfig
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from megatron_dgpo.errors import DgpoError, describe

_INSTALLED = tuple(f"{sysconfig.get_path(kind)}/" for kind in ("stdlib", "purelib", "platlib"))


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
            _search_last(Path.cwd())  # A console script's sys.path lacks the current folder.
            return importlib.import_module(source)
        path = Path(source).expanduser().absolute()
        return _import_file(path, path.read_bytes())
    except Exception as error:
        raise DgpoError(f"{setting}: cannot import {source}: {describe(error)}") from None


def file_digests(specs: Sequence[str], but: Sequence[str] = ()) -> dict[str, str]:
    """Hashes each function's file, and the modules imported from its folder or below, except the files of `but`."""
    files, others = ({Path(load_module(spec, spec).__file__ or "").resolve() for spec in some} for some in (specs, but))
    folders = tuple(f"{file.parent}/" for file in files)
    for name, module in list(sys.modules.items()) if specs else ():
        file = str(vars(module).get("__file__") or "") if inspect.ismodule(module) else ""
        is_ours = name.startswith(("megatron_dgpo", "__"))
        if file.startswith(folders) and not file.startswith(_INSTALLED) and not is_ours:
            files |= {Path(file)} - others
    found = sorted(path for path in files if path.is_file())
    return {f"{path.parent.name}/{path.name}": hashlib.sha256(path.read_bytes()).hexdigest() for path in found}


@cache
def _import_file(path: Path, content: bytes) -> ModuleType:
    """Imports each version of a file once, so that several functions of one file share its state."""
    _search_last(path.resolve().parent)  # This lets the file import its neighbours.
    spec = importlib.util.spec_from_file_location(f"_dgpo_user_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _search_last(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
