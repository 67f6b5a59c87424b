"""Copies the metrics to Weights & Biases. A failure there never ends a run, and never delays one for long."""

import json
import os
import secrets
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from megatron_dgpo.config.schema import Config
from megatron_dgpo.runtime.heartbeat import call_within

_TIMEOUT_SECONDS = 120
"""W&B has no timeout of its own for a login, for its service process or for the last upload."""


class WandbSink:
    def __init__(self, config: Config, resuming: bool, log: Callable[[str], None]) -> None:
        import wandb

        self.log, self.run = log, None
        identity = config.output_dir / ".wandb-id"
        if not resuming or not identity.exists():
            identity.write_text(secrets.token_hex(8))

        def start() -> Any:
            run = wandb.init(
                project=config.report.wandb_project,
                name=config.report.wandb_name or config.output_dir.resolve().name,
                dir=config.output_dir,
                id=identity.read_text(),
                resume="allow",
                config=config.model_dump(mode="json"),
                settings=wandb.Settings(console="off", silent=True, save_code=False),
            )
            run.define_metric("*", step_metric="step")  # W&B's own step counter cannot go back on a resume
            return run

        try:
            self.run = call_within(_TIMEOUT_SECONDS + float(os.environ.get("WANDB_INIT_TIMEOUT", 0)), start)
        except Exception as error:
            self._give_up(error)

    def write(self, row: Mapping[str, Any]) -> None:
        try:
            if run := self.run:
                call_within(_TIMEOUT_SECONDS, lambda: run.log(dict(row)))
        except Exception as error:
            self._give_up(error)

    def log_samples(self, step: int, rows: Sequence[Mapping[str, Any]]) -> None:
        import wandb

        try:
            cells = [[json.dumps(x) if isinstance(x, dict) else x for x in row.values()] for row in rows]
            self.write({"step": step, "samples": wandb.Table(columns=list(rows[0]), data=cells)})
        except Exception as error:
            self._give_up(error)

    def close(self) -> None:
        try:
            if self.run:
                call_within(_TIMEOUT_SECONDS, self.run.finish)
        except Exception as error:
            self._give_up(error)

    def _give_up(self, error: Exception) -> None:
        self.run = None
        self.log(f"warning: Weights & Biases failed, and the run goes on without it: {error}")
