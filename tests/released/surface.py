"""The public surface of the installed package, as plain data. `record.py` keeps a release's in surface.json."""

import argparse
import dataclasses
import inspect
import pkgutil
import re
import runpy
import typing
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from unittest import mock

import pydantic

import megatron_dgpo
from megatron_dgpo.cli import main

ROOT = Path(megatron_dgpo.__file__).parents[1]


def _internal(name):
    """Internal modules move between releases, so a class is found by its name."""
    for module in pkgutil.walk_packages(megatron_dgpo.__path__, "megatron_dgpo."):
        source = Path(module.module_finder.find_spec(module.name).origin).read_text()
        if re.search(rf"^class {name}\b", source, re.MULTILINE):
            return getattr(import_module(module.name), name)
    raise LookupError(name)


def functions():
    """For each public name, its parameters in order: [name, kind, default]."""

    def parameters(function):
        found = inspect.signature(function).parameters.values()
        return [
            [one.name, one.kind.name, "required" if one.default is one.empty else repr(one.default)] for one in found
        ]

    public = {name: getattr(megatron_dgpo, name) for name in megatron_dgpo.__all__}
    return {name: [] if name.endswith("Error") else parameters(one) for name, one in public.items()}


def _parser_of(start):
    class Found(Exception):
        pass

    def capture(parser, *_):
        raise Found(parser)

    with mock.patch.object(argparse.ArgumentParser, "parse_known_args", capture), suppress(SystemExit):
        try:
            start()
        except Found as found:
            return found.args[0]


def commands():
    """For each command, each flag or positional word: its default, its choices and whether it is required."""
    top = _parser_of(lambda: main([]))
    (subcommands,) = (action.choices for action in top._actions if isinstance(action.choices, dict))
    parsers = {"dgpo": top} | {f"dgpo {name}": parser for name, parser in subcommands.items()}
    parsers["prepare_data.py"] = _parser_of(runpy.run_path(str(ROOT / "tools/prepare_data.py"))["main"])
    return {
        command: {
            name: {"default": str(action.default), "choices": sorted(action.choices or ()), "required": action.required}
            for action in parser._actions
            for name in action.option_strings or [action.dest]
        }
        for command, parser in parsers.items()
    }


def settings(section=None, prefix=""):
    """For each dotted key, its default and its choices."""
    found = {}
    for name, field in (section or _internal("Config")).model_fields.items():
        kind = field.annotation
        if isinstance(kind, type) and issubclass(kind, pydantic.BaseModel):
            found |= settings(kind, f"{prefix}{name}.")
        else:
            literals = [one for one in (kind, *typing.get_args(kind)) if typing.get_origin(one) is typing.Literal]
            choices = sorted(choice for one in literals for choice in typing.get_args(one))
            found[prefix + name] = {"default": repr(field.default), "choices": choices, "required": field.is_required()}
            if inner := next(_sections_in(kind), None):
                found[prefix + name]["keys"] = settings(inner)
    return found


def _sections_in(kind):
    """Yields the sections inside a setting's type, as in `YarnConfig | None` or `list[WeightedFunction]`."""
    for inner in typing.get_args(kind):
        if isinstance(inner, type) and issubclass(inner, pydantic.BaseModel):
            yield inner
        yield from _sections_in(inner)


def variables():
    """Those that some code reads."""
    files = [*ROOT.glob("megatron_dgpo/**/*.py"), *ROOT.glob("slurm/*.sh"), ROOT / "tests/conftest.py"]
    reads = r"""(?:\$\{|environ\.get\("|^VARIABLE = ")(DGPO_[A-Z_]+)"""
    return sorted({name for file in files for name in re.findall(reads, file.read_text(), re.MULTILINE)})


def documented_metrics():
    table = (ROOT / "docs/outputs.md").read_text().partition("## Metrics")[2].partition("\n## ")[0]
    keys = [key for cell in re.findall(r"^\| (`.*?) \|", table, re.MULTILINE) for key in re.findall("`(.*?)`", cell)]
    return sorted(key for key in keys if key.islower())


def surface():
    scripts = [path for folder in ("slurm", "tools", "examples") for path in (ROOT / folder).rglob("*.*")]
    return {
        "functions": functions(),
        "credit rule attributes": [field.name for field in dataclasses.fields(_internal("Response"))],
        "commands": commands(),
        "settings": settings(),
        "metrics": documented_metrics(),
        "variables": variables(),
        "files": sorted(str(path.relative_to(ROOT)) for path in scripts if path.suffix in (".sh", ".py", ".yaml")),
    }
