"""Copies the metrics to TensorBoard events. A failure there never ends a run, since metrics.jsonl has them all."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from megatron_dgpo.runtime.writing import check_claim


class TensorBoardSink:
    def __init__(self, folder: Path, first_step: int, log: Callable[[str], None]) -> None:
        """Starts an event file. TensorBoard then drops what earlier files hold from `first_step` on."""
        self.folder, self.log, self.warned = folder, log, False
        self.path: Path | None = None
        self._append(step=first_step, session_log=SessionLog(status=SessionLog.START))

    def write(self, step: int, values: Mapping[str, float]) -> None:
        scalars = [Summary.Value(tag=key, simple_value=value) for key, value in values.items()]
        self._append(step=step, summary=Summary(value=scalars))

    def _append(self, **fields: Any) -> None:
        """Appends one event. It starts a new file if the old one is gone, or may be corrupt after a failed write."""
        check_claim(self.folder)
        events: list[dict[str, Any]] = [fields]
        try:
            if self.path is None or not self.path.exists():
                self.folder.mkdir(exist_ok=True)
                self.path = self.folder / f"events.out.tfevents.{time.time():.6f}"
                events.insert(0, {"file_version": "brain.Event:2"})
            with self.path.open("ab") as file:
                for event in events:
                    RecordWriter(file).write(Event(wall_time=time.time(), **event).SerializeToString())
        except OSError as error:
            self.path = None
            if not self.warned:
                self.log(f"warning: cannot write {self.folder}: {error.strerror}; metrics.jsonl still gets every step")
            self.warned = True
