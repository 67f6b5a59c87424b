"""Reads the folder of a run or of an evaluation for the report."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from megatron_dgpo.checkpoints.history import SettingsRecord, read_history
from megatron_dgpo.config.loading import read_settings
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.jsonl import read_json, read_log
from megatron_dgpo.training.evaluation.generations import SCORES, SETTINGS, read_scores
from megatron_dgpo.training.evaluation.scores import flatten

Row = dict[str, Any]


@dataclass(frozen=True)
class Run:
    name: str
    metrics: list[Row]
    evaluations: list[Row]
    credit: list[Row]
    settings: dict[str, Any]
    """These are the run's settings by dotted key, such as `train.lr`."""
    history: Sequence[SettingsRecord] = ()
    """This says which settings held for which steps. It is empty for an evaluation, or a run without a record."""
    credit_sums: Sequence[Row] = ()
    audits: Sequence[Row] = ()
    """These are the results of `dgpo audit`, with the latest step first."""
    samples: Sequence[Row] = ()
    """These are the rows of samples.jsonl for the last step, the middle one and the first."""

    def setting_at(self, key: str, step: int) -> Any:
        records = [record for record in self.history if record.step <= step]
        return (records[-1].settings if records else self.settings).get(key)

    def series(self, key: str) -> list[tuple[int, float]]:
        rows = self.evaluations if key.startswith("eval/") else self.metrics
        return [(row["step"], row[key]) for row in rows if row["step"] is not None and is_number(row.get(key))]


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def read_runs(folders: list[Path]) -> list[Run]:
    """Reads the runs, and names each by the shortest suffix of its path that tells them all apart."""
    paths = list(dict.fromkeys(folder.expanduser().resolve() for folder in folders))
    depth = next(n for n in range(1, 1000) if len({path.parts[-n:] for path in paths}) == len(paths))
    return [_read_run(path, str(Path(*path.parts[-depth:]))) for path in paths]


def _read_run(folder: Path, name: str) -> Run:
    if (folder / SCORES).exists():
        return Run(name, [], [{"step": None} | flatten(read_scores(folder))], [], _settings(folder / SETTINGS))
    logs = ("metrics", "eval", "credit", "credit_sums")
    metrics, evaluations, credit, sums = (_rows(folder / f"{kind}.jsonl") for kind in logs)
    if not metrics and not evaluations:
        raise DgpoError(f"{folder} holds neither a run's metrics.jsonl nor an evaluation's {SCORES}")
    audits = list(map(read_json, sorted(folder.glob("audit/*/audit.json"), reverse=True)))
    settings = _settings(folder / "resolved_config.yaml")
    return Run(
        name, metrics, evaluations, credit, settings, read_history(folder), sums, audits, _samples(folder, metrics)
    )


def _samples(folder: Path, metrics: list[Row]) -> list[Row]:
    steps = {metrics[n]["step"] for n in (0, len(metrics) // 2, -1) if metrics}
    rows = [line.row() for line in read_log(folder / "samples.jsonl") if line.step in steps]
    return sorted(rows, key=lambda row: -row["step"])


def _rows(path: Path) -> list[Row]:
    """Reads a log's rows. It skips an unfinished last line, since the run may still be writing it."""
    return [line.row() for line in read_log(path) if math.isfinite(line.step)]


def _settings(path: Path) -> dict[str, Any]:
    def dotted(section: dict[str, Any], prefix: str) -> dict[str, Any]:
        flat: dict[str, Any] = {}
        for key, value in section.items():
            flat |= dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
        return flat

    return dotted(read_settings(path), "") if path.exists() else {}
