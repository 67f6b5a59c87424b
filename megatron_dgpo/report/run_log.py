"""What rank 0 writes into the output folder and onto the console. On the other ranks every call does nothing."""

import math
from collections.abc import Mapping, Sequence
from typing import Self

from torch.utils.tensorboard import SummaryWriter

from megatron_dgpo.config_file import dump_config
from megatron_dgpo.job import Job
from megatron_dgpo.jsonl import append_jsonl
from megatron_dgpo.report.progress import ProgressLines
from megatron_dgpo.rollout.replay import record
from megatron_dgpo.samples import Group
from megatron_dgpo.world import World


class RunLog:
    def __init__(self, job: Job, world: World) -> None:
        self.job, self.world, self.folder, self.active = job, world, job.config.output_dir, world.rank == 0

    def __enter__(self) -> Self:
        if not self.active:
            return self
        config, parallel = self.job.config, self.job.config.parallel
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "resolved_config.yaml").write_text(dump_config(config), encoding="utf-8")
        (self.folder / "eval.jsonl").unlink(missing_ok=True)  # left by a start that never finished a step
        self.board = SummaryWriter(str(self.folder / "tensorboard"))
        self.progress = ProgressLines(config.train.steps)
        self.say(
            f"training {config.model.path} in {config.model.dtype} on {self.world.size} {self.world.device.type} "
            f"rank(s): TP{parallel.tensor} x PP{parallel.pipeline} x DP{parallel.data}"
        )
        for note in self.job.notes:
            self.say(note)
        return self

    def __exit__(self, *_: object) -> None:
        if self.active:
            self.progress.close()
            self.board.close()

    def say(self, text: str) -> None:
        if self.active:
            self.progress.say(text)

    def rollouts(self, step: int, groups: Sequence[Group]) -> None:
        if self.active and self.job.config.rollout.record:
            record(self.folder / "rollouts.jsonl", step, groups)

    def step(self, step: int, metrics: Mapping[str, float]) -> None:
        if self.active:
            self._write("metrics.jsonl", step, metrics)
            self.progress.step(step, metrics)

    def evaluation(self, step: int, scores: Mapping[str, float]) -> None:
        if self.active and scores:
            self._write("eval.jsonl", step, scores)
            shown = [f"{key} {value:.1%}" for key, value in scores.items() if key.endswith("/accuracy")]
            self.say(f"after {step} steps: {', '.join(shown)}")

    def _write(self, name: str, step: int, values: Mapping[str, float]) -> None:
        finite = {key: value for key, value in values.items() if math.isfinite(value)}
        append_jsonl(self.folder / name, [{"step": step} | dict.fromkeys(values) | finite])  # JSON has no NaN
        for key, value in finite.items():
            self.board.add_scalar(key, value, step)
        self.board.flush()
