"""Turns the Python objects in a configuration, which are rows and functions, into files that any rank can read.

They go into OUTPUT_DIR/inputs, so that `dgpo train`, `dgpo eval` and `dgpo audit` work on the run afterwards.
"""

import hashlib
import io
import json
import os
import re
import secrets
import sys
from collections.abc import Callable, Iterable, Mapping
from datetime import date
from decimal import Decimal
from pathlib import Path
from types import CodeType
from typing import Any

import cloudpickle

from megatron_dgpo.data.columns import PROMPT_NAMES
from megatron_dgpo.errors import DgpoError, describe
from megatron_dgpo.runtime.writing import writing


class _Fingerprint(cloudpickle.Pickler):
    """Pickles a function for its digest. It ignores line numbers and set order, so a redefined function matches."""

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            return value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_freevars
        return sorted(map(repr, value)) if isinstance(value, set | frozenset) else None


class Staging:
    def __init__(self, output_dir: object) -> None:
        self.folder = Path(str(output_dir), "inputs").expanduser().absolute()
        self.files: dict[Path, bytes] = {}

    def plain(self, value: Any, key: str = "") -> Any:
        """Returns `value` with its rows and functions replaced by paths or import names. `write` saves the files."""
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        is_source = key.startswith(("data.train", "data.eval.")) and (key.count(".") <= 2 or key.endswith(".path"))
        if is_source and _is_rows(value):
            return self.rows(value, "train" if key.startswith("data.train") else "eval")
        if isinstance(value, Mapping):
            return {name: self.plain(inner, f"{key}.{name}".lstrip(".")) for name, inner in value.items()}
        if isinstance(value, list | tuple):
            return [self.plain(one, f"{key}.{number}") for number, one in enumerate(value)]
        return self._function(value, key) if callable(value) else value

    def rows(self, rows: Any, name: str) -> str:
        if isinstance(rows, Mapping) and "train" in rows:  # a DatasetDict
            rows = rows["train"]
        if hasattr(rows, "iterrows"):  # a pandas DataFrame
            rows = json.loads(rows.to_json(orient="records", double_precision=15))
        if isinstance(rows, Mapping) or not isinstance(rows, Iterable):
            raise DgpoError(f"the {name} data must be a list of rows or a data set, not a {type(rows).__name__}")
        lines = []
        for number, row in enumerate(rows):
            try:
                fields = {"prompt": row} if isinstance(row, str) else dict(row)
                lines.append(json.dumps(fields, default=_as_json) + "\n")
            except (TypeError, ValueError) as error:
                raise DgpoError(f"row {number} of the {name} data must be a mapping of JSON values: {error}") from None
        return str(self._file(f"{name}.jsonl", "".join(lines).encode()))

    def write(self) -> None:
        """Writes the staged files that do not exist yet. Keeping the others lets a resumed run see the same digests."""
        for path, content in self.files.items():
            if path.exists():
                continue
            with writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
                partial = path.with_name(f".{secrets.token_hex(8)}")  # under torchrun, every rank writes the same file
                partial.write_bytes(content)
                partial.replace(path)

    def _function(self, function: Callable[..., Any], key: str) -> str:
        name = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
        module = sys.modules.get(getattr(function, "__module__", None) or "")
        if module and module.__name__ != "__main__" and module.__spec__ and getattr(module, name, None) is function:
            return f"{module.__name__}:{name}"
        if not name.isidentifier():  # a lambda in a list is named by its place there
            place = re.search(r"function\.(\d+)|reward\.(\d+)", key)
            name = f"reward_{int(place[1] or place[2]) + 1}" if place else "reward"
        fingerprint = io.BytesIO()
        try:
            _Fingerprint(fingerprint).dump(function)
            return f"{self._file(f'{name}.pickle', cloudpickle.dumps(function), fingerprint.getvalue())}:{name}"
        except Exception as error:  # pickling runs the object's own code
            raise DgpoError(
                f"{key} cannot be sent to the run's processes, since it uses an object that cannot be pickled; create "
                f"that inside the function ({describe(error)})"
            ) from None

    def _file(self, name: str, content: bytes, identity: bytes | None = None) -> Path:
        path = self.folder / hashlib.sha256(identity or content).hexdigest()[:12] / name
        self.files[path] = content
        return path


def _is_rows(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(isinstance(one, Mapping) and not _is_source(one) for one in value)
    return isinstance(value, Iterable) and not isinstance(value, str | Mapping)


def _is_source(value: Mapping[str, Any]) -> bool:
    return "path" in value and not value.keys() & set(PROMPT_NAMES)


def _as_json(value: Any) -> Any:
    if hasattr(value, "tolist"):  # arrays and scalars of numpy and torch
        return value.tolist()
    if isinstance(value, date | Decimal | os.PathLike):
        return str(value)
    raise TypeError(f"it holds a {type(value).__name__}")
