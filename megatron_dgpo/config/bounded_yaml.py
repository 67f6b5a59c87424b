"""Parses a configuration's YAML within fixed limits, so that no text can take unbounded time or memory."""

import re
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import yaml

from megatron_dgpo.errors import DgpoError

MAX_BYTES, MAX_VALUES, MAX_DEPTH, MAX_FILES = 2**20, 50_000, 32, 64
_LONGEST_NUMBER = 100
_TOO_DEEP = f"the configuration is nested deeper than its limit of {MAX_DEPTH} levels; flatten it"
_TOO_LARGE = (
    f"the configuration exceeds its limit of {MAX_VALUES:,} values or {MAX_BYTES >> 20} MiB of text, "
    "in which each alias counts as a full copy; use fewer aliases or shorter lists"
)


@dataclass
class YamlReader:
    """Reads one configuration's files and overrides, and limits their total size. An alias counts as a full copy."""

    files: int = 0
    size: int = 0
    values: int = 0
    characters: int = 0

    def read(self, path: Path) -> Any:
        self.files += 1
        if self.files > MAX_FILES:
            raise DgpoError(f"{path}: extends reads more than {MAX_FILES} files in all; merge some of them")
        try:
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)
        except (OSError, ValueError) as error:
            raise DgpoError(f"cannot read the configuration {path}: {getattr(error, 'strerror', error)}") from None
        return self.parse(data, str(path))  # given bytes, PyYAML honours a byte-order mark

    def parse(self, text: str | bytes, source: str, depth: int = 0) -> Any:
        """Parses a text whose value will lie `depth` levels deep in the configuration."""
        self.size += len(text)
        if self.size > MAX_BYTES:
            raise DgpoError(
                f"{source} makes the configuration larger than its limit of {MAX_BYTES >> 20} MiB; "
                "keep data in files of its own, and name them in data.train"
            )
        try:
            loader = _Loader(text)
            if (root := loader.get_single_node()) is None:
                return None
            self._check_size(root, depth)  # this comes first, because building the values expands merge keys
            return loader.construct_document(root)
        except RecursionError:
            raise DgpoError(f"{source}: {_TOO_DEEP}") from None
        except yaml.MarkedYAMLError as error:
            line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
            raise DgpoError(f"{source}{line}: {error.problem}") from None
        except yaml.YAMLError as error:
            raise DgpoError(f"{source} is not UTF-8 or UTF-16 text: {str(error).splitlines()[0]}") from None
        except (ValueError, LookupError, OverflowError) as error:  # PyYAML cannot convert a tag or a number
            raise DgpoError(f"{source}: cannot read a value: {error}") from None

    def _check_size(self, node: yaml.Node, depth: int, parents: tuple[yaml.Node, ...] = ()) -> None:
        """Counts the nodes as if every alias were a copy, and stops as soon as a limit is exceeded."""
        self.values += 1
        if isinstance(node, yaml.ScalarNode):
            self.characters += len(node.value)
        if node in parents:
            raise _error(node, "an alias is circular, since it lies inside its own anchor; remove it")
        if depth >= MAX_DEPTH:
            raise _error(node, _TOO_DEEP)
        if self.values > MAX_VALUES or self.characters > MAX_BYTES:
            raise _error(node, _TOO_LARGE)
        if isinstance(node, yaml.CollectionNode):
            children = chain.from_iterable(node.value) if isinstance(node, yaml.MappingNode) else node.value
            for child in children:
                self._check_size(child, depth + 1, (*parents, node))


def _error(node: yaml.Node, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        """Refuses a repeated key, where PyYAML would silently keep the last value."""
        seen = set()
        pairs = node.value if isinstance(node, yaml.MappingNode) else ()  # PyYAML refuses any other node below
        for key in (key for key, _ in pairs if isinstance(key, yaml.ScalarNode)):
            if key.value in seen:
                raise _error(key, f"{key.value} is set twice")
            seen.add(key.value)
        return super().construct_mapping(node, deep)


def _integer(loader: _Loader, node: yaml.ScalarNode) -> int | str:
    """Reads a YAML integer, but keeps 010 as text, to become ten or a folder's name. YAML 1.1 would read eight.

    A very long number stays text too, because converting it takes quadratic time.
    """
    text = loader.construct_scalar(node)
    return text if re.fullmatch(r"0\d+", text) or len(text) > _LONGEST_NUMBER else loader.construct_yaml_int(node)


def _text(loader: _Loader, node: yaml.ScalarNode) -> str:
    """Reads a YAML date or binary value as a string, because a folder may be named like a date."""
    return loader.construct_scalar(node)


_Loader.add_constructor("tag:yaml.org,2002:timestamp", _text)
_Loader.add_constructor("tag:yaml.org,2002:binary", _text)
_Loader.add_constructor("tag:yaml.org,2002:int", _integer)
