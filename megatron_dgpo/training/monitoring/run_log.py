"""Writes a run's logs to the output folder and the console. Only rank 0 writes anything."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice
from typing import Any, Self

from megatron_dgpo.checkpoints.lock import claimed
from megatron_dgpo.checkpoints.publish import sync
from megatron_dgpo.checkpoints.stale import LOGS, METRICS, RESOLVED, SAMPLES, SCORES, recover_exports
from megatron_dgpo.config.loading import dump_config
from megatron_dgpo.data.prompts import Tokenizer
from megatron_dgpo.data.task import Task
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rollout.interface import Collected
from megatron_dgpo.rollout.replay import record
from megatron_dgpo.runtime.console_log import CONSOLE_LOG
from megatron_dgpo.runtime.jsonl import append_jsonl, cut_log, read_log, replace_text
from megatron_dgpo.runtime.stopping import STOP
from megatron_dgpo.runtime.world import World
from megatron_dgpo.runtime.writing import guarding
from megatron_dgpo.samples import Group, TokenIds
from megatron_dgpo.training.evaluation.scores import describe_score
from megatron_dgpo.training.job import Job
from megatron_dgpo.training.monitoring.progress import ProgressLines
from megatron_dgpo.training.monitoring.tensorboard_sink import TensorBoardSink
from megatron_dgpo.training.monitoring.text_samples import sample_rows
from megatron_dgpo.training.monitoring.token_credit import TokenCredit, best_and_worst
from megatron_dgpo.training.monitoring.wandb_sink import WandbSink


def _is_printed(key: str, scores: Mapping[str, float]) -> bool:
    if re.fullmatch("eval/[^/]+/reward", key):
        return key.removesuffix("reward") + "avg" not in scores
    return bool(re.fullmatch("eval/[^/]+/(avg|cons|pass|loss)", key))


class RunLog:
    def __init__(self, job: Job, world: World) -> None:
        self.job, self.world, self.folder = job, world, job.config.output_dir
        self.active = world.rank == 0
        self.cleanup = ExitStack()
        self.last_evaluated: int | None = None
        self.partly_evaluated: int | None = None
        """This is a step whose logged scores lack one of the sets in data.eval, so it is evaluated again."""
        self.wandb: WandbSink | None = None
        self.recorder = ThreadPoolExecutor(1)
        self.recording: Future[None] | None = None
        self.samples: list[dict[str, Any]] = []

    def __enter__(self) -> Self:
        if not self.active:
            return self
        config, algorithm = self.job.config, self.job.config.algorithm
        self.claim = self.cleanup.enter_context(claimed(self.folder))
        self.progress = ProgressLines(config.train.steps, config.report.progress_seconds, algorithm.spec.uses_reward)
        self.cleanup.callback(self.progress.close)
        STOP.cleanups.append(self.progress.close)  # for a stop during start-up
        self.log(
            f"training {config.model.path} in {config.model.dtype} on {self.world.size} {self.world.device.type} "
            f"rank(s): {config.parallel.layout}"
        )
        for note in (algorithm.describe(), *self.job.notes):
            self.log(note)
        return self

    def __exit__(self, *failure: Any) -> None:
        self.cleanup.__exit__(*failure)

    def begin(self) -> None:
        """Moves stale results aside, writes the resolved config and status, and opens the logs. All ranks call it."""
        config, claim, evaluated = self.job.config, None, None
        if self.active:
            recover_exports(self.folder)
            stale = self.job.stale_results(self.job.checkpoint)
            stale.set_aside(self.log)
            replace_text(self.folder / RESOLVED, [dump_config(config)])
            replace_text(self.folder / "status", ["running\n"])
            STOP.cleanups.append(partial(self.end, "stopped"))
            self.board = TensorBoardSink(self.folder / "tensorboard", stale.step + 1 if stale.step else 0, self.log)
            if config.report.wandb_project:
                self.wandb = self.cleanup.enter_context(closing(WandbSink(config, stale.step > 0, self.log)))
            claim = replace(self.claim, inode=None, contents=(RESOLVED, "status"))
            last = self._last_scores()[1]
            is_whole = set(config.data.eval) <= {key.split("/")[1] for key in last if key.startswith("eval/")}
            evaluated = last.get("step") if is_whole else None
            self.partly_evaluated = None if is_whole else last.get("step")
        claim, self.last_evaluated = self.world.broadcast((claim, evaluated))
        assert claim is not None
        CONSOLE_LOG.open(self.folder)  # on every rank, since any may have the first error to report
        self.cleanup.enter_context(guarding(replace(claim, inode=self.claim.inode) if self.active else claim))

    def _last_scores(self) -> tuple[int, dict[str, Any]]:
        """Returns the file offset and the content of the last row in the evaluation log, or (0, {}) if it has none."""
        lines = [line for line in read_log(self.folder / SCORES) if math.isfinite(line.step)]
        return (lines[-1].offset, lines[-1].row()) if lines else (0, {})

    def forget_rollouts(self, after: int) -> None:
        """Drops the recorded rollouts of a step that was abandoned."""
        if self.recording:
            self.recording.result()
            path = self.folder / "rollouts.jsonl"
            cut_log(path, next((line.offset for line in read_log(path, after) if line.step > after), None))

    def end(self, status: str) -> None:
        if self.active:
            replace_text(self.folder / "status", [status + "\n"])

    def sync(self) -> None:
        """Flushes the logs to disk, so that a checkpoint never survives a crash without the logs of its steps."""
        for path in (self.folder / name for name in LOGS):
            if path.exists():
                sync(path)

    def log(self, text: str) -> None:
        if self.active:
            self.progress.log(text)

    def rollouts(self, step: int, collected: Collected, advantages: Callable[[Group], list[float]]) -> None:
        if self.active:
            config = self.job.config
            task = self.job.source if isinstance(self.job.source, Task) else None
            one_per_response = config.algorithm.spec.uses_reward and not config.algorithm.spec.needs_critic
            rows = sample_rows(collected, task, advantages if one_per_response else None, self.decode)
            self.samples = [{"step": step} | row for row in islice(rows, config.report.samples)]
        if collected.warning:
            self.log(f"warning: step {step}: {collected.warning}")
        if self.active and self.job.config.rollout.record:
            self.recording = self.recorder.submit(record, self.folder / "rollouts.jsonl", step, collected.groups)

    @contextmanager
    def token_credit(
        self, step: int, groups: Sequence[Group], rewards: Sequence[Sequence[float]]
    ) -> Iterator[TokenCredit | None]:
        """Yields a recorder of token credit if this step is due for one. Every rank must call it."""
        config = self.job.config
        if not self._is_report_step(step) or not config.algorithm.spec.uses_reward:
            yield None
            return
        credit = TokenCredit(best_and_worst(groups, rewards, config.report.responses), self.job.policy.shape.vocab_size)
        yield credit
        for name, recorder in (("credit.jsonl", credit), ("credit_sums.jsonl", credit.sums)):
            if rows := recorder.rows(self.world, self.decode if self.active else None):
                append_jsonl(self.folder / name, ({"step": step} | row for row in rows))

    def _is_report_step(self, step: int) -> bool:
        return step % self.job.config.report.every == 0 or step == self.job.config.train.steps

    @cached_property
    def decode(self) -> Callable[[TokenIds], str] | None:
        source = self.job.source
        try:
            tokenizer = source.tokenizer if isinstance(source, Task) else Tokenizer(self.job.policy.path)
        except DgpoError:  # a replay can run without a tokenizer
            return None
        return partial(tokenizer.decode, special=True)

    def step(self, step: int, metrics: Mapping[str, float]) -> None:
        if self.active:
            if self.recording:  # the rollouts were written in the background, during the updates
                self.recording.result()
            if self.samples:
                append_jsonl(self.folder / SAMPLES, self.samples)
                if self.wandb and self._is_report_step(step):
                    self.wandb.log_samples(step, self.samples)
            self._write(METRICS, step, metrics)
            self.progress.step(step, metrics)

    def evaluation(self, step: int, scores: Mapping[str, float]) -> None:
        if self.active and scores:
            if self.partly_evaluated == step:
                offset, row = self._last_scores()
                cut_log(self.folder / SCORES, offset)
                replaced = ("step", *(f"eval/{name}/" for name in self.job.config.data.eval))
                earlier = {key: x for key, x in row.items() if not key.startswith(replaced) and x is not None}
                scores = earlier | dict(scores)
            self._write(SCORES, step, scores)
            shown = [describe_score(key, value) for key, value in scores.items() if _is_printed(key, scores)]
            self.log(f"after {step} steps: {', '.join(shown)}")
            if failures := sum(value for key, value in scores.items() if re.fullmatch("eval/[^/]+/failures", key)):
                self.log(
                    f"warning: {failures} responses could not be scored and are left out; their rows in eval/ say why"
                )

    def _write(self, name: str, step: int, values: Mapping[str, float]) -> None:
        finite = {key: value for key, value in values.items() if math.isfinite(value)}
        append_jsonl(self.folder / name, [{"step": step} | dict.fromkeys(values) | finite])  # JSON has no NaN
        self.board.write(step, finite)
        if self.wandb:
            self.wandb.write({"step": step} | finite)
