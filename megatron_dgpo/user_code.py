"""Loads the functions that a setting names as "file.py:name" or "module:name"."""

import ast
import filecmp
import hashlib
import importlib
import importlib.util
import inspect
import io
import os
import pickle
import re
import sys
import sysconfig
from collections.abc import Callable, Sequence
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any
from urllib.parse import unquote_to_bytes

from megatron_dgpo.errors import DgpoError, describe

_INSTALLED = tuple(f"{sysconfig.get_path(kind)}/" for kind in ("stdlib", "purelib", "platlib"))
_USER_FOLDERS: set[str] = set()
_PACKAGE = "megatron_dgpo"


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
        if _is_public(source, name):
            return importlib.import_module(_PACKAGE)
        if source.endswith(".pickle"):
            return _unpickle(Path(source).expanduser().absolute())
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
        is_ours = name.startswith((_PACKAGE, "__"))
        if file.startswith(folders) and not file.startswith(_INSTALLED) and not is_ours:
            files |= {Path(file)} - others
    found = sorted(path for path in files if path.is_file())
    return {f"{path.parent.name}/{path.name}": hashlib.sha256(path.read_bytes()).hexdigest() for path in found}


def _is_public(module: str, name: str) -> bool:
    """Returns whether `name` is one of our public names. A stored run may give the module that once held it."""
    return module.startswith(f"{_PACKAGE}.") and name in importlib.import_module(_PACKAGE).__all__


@cache
def _import_file(path: Path, content: bytes) -> ModuleType:
    """Imports each version of a file once, so that several functions of one file share its state."""
    escaped = re.sub(rb"[^A-Za-z0-9]", lambda byte: b"_%02x" % ord(byte[0]), os.fsencode(path))
    spec = _FileFinder.find_spec(f"{__name__}.{escaped.decode()}")
    assert spec is not None and spec.loader is not None
    _check_neighbours(path, content)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@cache
def _unpickle(path: Path) -> ModuleType:
    """Loads a function that `megatron_dgpo.train` saved. Its folder is named by its content, so it never changes."""
    module = ModuleType(path.stem)
    module.__file__ = str(path)
    setattr(module, path.stem, _FunctionUnpickler(io.BytesIO(path.read_bytes())).load())
    return module


class _FunctionUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if _is_public(module, name):
            return super().find_class(_PACKAGE, name)
        # The user's code may hold tensors, and Megatron replaces torch's loader with one that fails on torch 2.16.
        if f"{module}.{name}" in ("torch.storage._load_from_bytes", "megatron.core.safe_globals.safe_load_from_bytes"):
            return lambda data: importlib.import_module("torch").load(io.BytesIO(data), weights_only=False)
        return super().find_class(module, name)


class _FileFinder:
    """Finds a user's file as a submodule of this module, under a name that spells out the file's path.

    Pickle sends a function to a child process as its module's name. Such a name makes the child import this module
    first, which installs this finder there. It also cannot clash with a library or with another file of the same name.
    """

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        parent, _, escaped = name.rpartition(".")
        if parent != __name__:
            return None
        file = Path(os.fsdecode(unquote_to_bytes(escaped.replace("_", "%"))))
        _search_last(file.resolve().parent)  # This lets the file import its neighbours.
        return importlib.util.spec_from_file_location(name, file)


__path__: list[str] = []  # Python looks for submodules only in a module that has this attribute.
sys.meta_path.append(_FileFinder)


def _check_neighbours(path: Path, content: bytes) -> None:
    """Refuses a file that would import a module from beside another of the user's files, instead of its own."""
    nodes = list(ast.walk(ast.parse(content, path)))
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
    searched = [folder for folder in sys.path if folder in _USER_FOLDERS]
    for name in sorted({name.partition(".")[0] for name in names} - {path.stem}):
        own, first = (PathFinder.find_spec(name, folders) for folders in ([str(path.resolve().parent)], searched))
        if own and first and own.origin and first.origin and not filecmp.cmp(own.origin, first.origin, shallow=False):
            raise ImportError(f"it imports {name}, and Python would find {first.origin}, not {own.origin}; rename one")


def _search_last(folder: Path) -> None:
    _USER_FOLDERS.add(str(folder))
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
