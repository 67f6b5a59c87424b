"""Runs `dgpo train` in a child process, so that signal handlers, process groups and GPU memory all end with the run."""

import itertools
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from megatron_dgpo.api.staging import Staging
from megatron_dgpo.checkpoints.publish import steps_in
from megatron_dgpo.checkpoints.resume import check_writable
from megatron_dgpo.config.loading import make_config, read_settings, with_override
from megatron_dgpo.data.sources import FORMATS, format_of
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.console_log import ERROR_FILE
from megatron_dgpo.runtime.jsonl import read_log

_CALLS = itertools.count()


@dataclass(frozen=True)
class TrainResult:
    output_dir: Path
    model_dir: Path
    """This is the final policy as a Hugging Face folder, or the newest checkpoint if the run was stopped early."""
    finished: bool
    metrics: list[dict[str, Any]] = field(repr=False)
    """These are the rows of metrics.jsonl, one for each step."""
    evaluations: list[dict[str, Any]] = field(repr=False)


def train(
    config: str | os.PathLike[str] | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    *,
    data: Any = None,
    reward: Any = None,
) -> TrainResult:
    """Trains as `dgpo train` does, and resumes a run that output_dir already holds. docs/api.md has the details.

    config: the path of a configuration file, or the same settings as a mapping.
    overrides: values by dotted key, such as {"train.lr": 1e-5}. A setting that names a function may be the function.
    data: the training rows, as a list of mappings or as a data set. They replace data.train.
    reward: a reward function or a list of them, which replace reward.function.
    """
    if not isinstance(overrides or {}, Mapping):
        raise DgpoError('overrides must map dotted keys to values, as in {"train.lr": 1e-5}')
    settings = dict(config) if isinstance(config, Mapping) else read_settings(Path(config).expanduser())
    changes = dict(overrides or {})
    if reward is not None:
        changes["reward.function"] = reward
    for key, value in changes.items():
        settings = with_override(settings, key, value)
    staging = Staging(settings.get("output_dir"))
    if data is not None:
        settings = with_override(settings, "data.train", data if _are_paths(data) else staging.rows(data, "train"))
    checked = make_config(staging.plain(settings))
    folder = checked.output_dir
    check_writable(folder)
    staging.write()
    _run(checked.model_dump(mode="json", exclude_unset=True))

    finished = (folder / "status").exists() and (folder / "status").read_text().strip() == "finished"
    newest = next(reversed(steps_in(folder / "checkpoints", "step-").values()), Path(checked.model.path))
    logs = ([line.row() for line in read_log(folder / name)] for name in ("metrics.jsonl", "eval.jsonl"))
    return TrainResult(folder, folder / "hf" if finished else newest, finished, *logs)


def _are_paths(data: Any) -> bool:
    """Returns whether `data` holds paths, not rows. Strings in a list are paths only if all have a data suffix."""
    if isinstance(data, list | tuple) and data:
        return all(
            isinstance(one, os.PathLike) or (isinstance(one, str) and format_of(Path(one)) in FORMATS) for one in data
        )
    return isinstance(data, str | os.PathLike)


def _run(settings: dict[str, Any]) -> None:
    with tempfile.TemporaryDirectory(prefix="dgpo-") as folder:
        config, error = Path(folder, "config.yaml"), Path(folder, "error")
        config.write_text(yaml.safe_dump(settings, sort_keys=False))
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(path or os.curdir for path in sys.path),
            "PYTHONIOENCODING": "utf-8",
            "PYTHONUNBUFFERED": "1",
            "DGPO_CALL": str(next(_CALLS)),
            ERROR_FILE: str(error),
        }
        # In a process group of its own, the child gets each Ctrl-C only once, from here.
        command = [sys.executable, "-P", "-m", "megatron_dgpo.api.child", str(config)]
        pipe = subprocess.PIPE
        streams: dict[str, Any] = {"stdin": pipe, "stdout": pipe, "stderr": subprocess.STDOUT, "encoding": "utf-8"}
        with subprocess.Popen(command, env=environment, process_group=0, errors="replace", **streams) as child:
            last_line = _follow(child)
        if child.returncode:
            raise _saved_error(error) or DgpoError(
                f"the run ended with status {child.returncode}; under a launcher, another rank may have the error. "
                f"Its last output here was: {last_line.strip()}"
            )


def _follow(child: subprocess.Popen[str]) -> str:
    """Copies the child's output to `sys.stdout`, which a notebook replaces, until the child has ended."""
    assert child.stdout
    line, interruption = "", None
    while child.returncode is None:
        try:
            for line in child.stdout:
                with suppress(OSError, ValueError):  # the run goes on if nobody reads its output
                    print(line, end="", flush=True)
            child.wait()
        except BaseException as error:  # the first makes the run save and stop, and a second ends it at once
            interruption = interruption or error
            child.send_signal(signal.SIGINT)
    if interruption:
        raise interruption
    return line


def _saved_error(path: Path) -> BaseException | None:
    if not path.exists():
        return None
    pickled, traceback = pickle.loads(path.read_bytes())
    try:
        error = pickle.loads(pickled)
    except Exception:  # its class may need other arguments, or may not exist in this process
        return RuntimeError(f"the run failed:\n{traceback}")
    if not isinstance(error, DgpoError):
        error.add_note(f"In the run's process:\n{traceback}")
    return error
