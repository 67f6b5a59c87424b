"""An evaluation's folder holds NAME.jsonl for each benchmark, scores.json, and a file of the latest responses."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.jsonl import append_jsonl, read_json, read_jsonl, replace_text
from megatron_dgpo.runtime.writing import writing

SCORES, SETTINGS = "scores.json", "settings.json"
Row = dict[str, Any]
ResponseKey = tuple[str, int, int]
"""Identifies a response by its benchmark, its problem and its sample."""
_FIELDS = {"benchmark": str, "problem": int, "sample": int, "prompt": str, "answer": str, "response": str}


def step_folder(output_dir: Path, step: int) -> Path:
    return output_dir / "eval" / f"step-{step:06}"


def response_key(row: Row) -> ResponseKey:
    return row["benchmark"], row["problem"], row["sample"]


def append_part(folder: Path, row: Row) -> None:
    """Appends one response to a temporary file at once, so that it is not lost if the process is killed."""
    append_jsonl(folder / ".rank-0.part", [row])


def read_generations(folder: Path) -> dict[ResponseKey, Row]:
    rows = []
    for path in sorted(folder.glob("*.jsonl")):
        for line in read_jsonl(path):
            row = line.row()
            if wrong := [name for name, kind in _FIELDS.items() if not isinstance(row.get(name), kind)]:
                raise DgpoError(f"{line.place}: not a saved generation; it has no valid {wrong[0]}")
            if row["benchmark"] != path.stem:
                raise DgpoError(f"{line.place}: this row belongs in {row['benchmark']}.jsonl")
            rows.append(row)
    for path in sorted(folder.glob(".rank-*.part")):
        for text in path.read_bytes().split(b"\n"):
            with suppress(ValueError):  # a kill may have cut the last line
                row = json.loads(text)
                if isinstance(row, dict) and all(isinstance(row.get(name), kind) for name, kind in _FIELDS.items()):
                    rows.append(row)
    return {response_key(row): row for row in rows}


def write_generations(folder: Path, rows: Mapping[ResponseKey, Row]) -> None:
    """Rewrites the files of these rows' benchmarks, and deletes what `append_part` has written."""
    for name in {key[0] for key in rows}:
        lines = (json.dumps(rows[key]) + "\n" for key in sorted(rows) if key[0] == name)
        replace_text(folder / f"{name}.jsonl", lines)
    for path in folder.glob(".rank-*.part"):
        with writing(path):
            path.unlink()


def read_scores(folder: Path) -> dict[str, dict[str, float]]:
    """Returns the scores of the benchmarks that are finished."""
    scores = read_json(folder / SCORES) if (folder / SCORES).exists() else {}
    if not all(isinstance(one, dict) and {"problems", "samples"} <= one.keys() for one in scores.values()):
        raise DgpoError(f"{folder / SCORES} is not an evaluation's")
    return scores


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    replace_text(path, [json.dumps(content, indent=1), "\n"])
