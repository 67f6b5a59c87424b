"""Finds the results in an output folder that do not belong to the run that is about to start or resume there.

They are those of the steps that will be trained again, the final exports of a run that goes on, and the scores of
evaluations whose problems, answers, sampling or scoring have changed.
"""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from megatron_dgpo.checkpoints.aside import Aside, listing
from megatron_dgpo.checkpoints.best import BestPolicy
from megatron_dgpo.checkpoints.history import HISTORY, SettingsRecord, assumed_record, extend_history, read_history
from megatron_dgpo.checkpoints.publish import recover, steps_in
from megatron_dgpo.checkpoints.store import Checkpoint
from megatron_dgpo.config.resolved import ResolvedConfig
from megatron_dgpo.config.reward import BUILT_IN
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.jsonl import cut_log, read_json, read_log, replace_text, spoiled

METRICS, SCORES, SAMPLES, RESOLVED = "metrics.jsonl", "eval.jsonl", "samples.jsonl", "resolved_config.yaml"
LOGS = (METRICS, SCORES, "rollouts.jsonl", "credit.jsonl", "credit_sums.jsonl", SAMPLES)
_FINAL = ("hf", "adapter", "critic")
_GRADER_VERSION = "2"


class StaleResults:
    """Finds the stale results in an output folder, and refuses a corrupt log. Only `set_aside` changes the folder."""

    def __init__(
        self, config: ResolvedConfig, checkpoint: Checkpoint | None, described: Mapping[str, Any], decider: str
    ) -> None:
        self.config, self.folder, self.best = config, config.output_dir, BestPolicy(config.output_dir)
        self.step = checkpoint.step if checkpoint else 0
        recorded = read_history(self.folder)
        self.history = [assumed_record(checkpoint)] if checkpoint and not recorded else recorded
        self.now = SettingsRecord.of(self.step + 1, described, decider)
        self.has_older_grader = False
        if decider == BUILT_IN and not config.reward.strict:
            self.now.contents["grader"] = _GRADER_VERSION
            self.has_older_grader = any(last.contents.get("grader") != _GRADER_VERSION for last in self.history[-1:])
        self.last_logged: dict[str, int] = {}
        self.cuts = {name: cut for name in LOGS if self.step and (cut := self._first_later_row(name)) is not None}
        """This maps each log that has rows after the checkpoint's step to the offset of the first such row."""
        policies = [*self._later_results(), *self._final_exports()]
        self.paths = [*policies, *self._evaluations_of([*policies, *self._stale_best()])]
        self.evaluations = [path for step, path in self._by_step("eval").items() if step <= self.step]
        logged = read_log(self.folder / SCORES) if self.step else ()
        self.scores = [line.row() for line in logged if line.step <= self.step]
        self.benchmarks = self._changed_benchmarks()
        self._refuse_to_move_inputs()

    def _refuse_to_move_inputs(self) -> None:
        taken = [*self.paths, *(self.folder / name for name in self.cuts), *self._stale_best()]
        for setting, path in self._inputs().items():
            if any(path.is_relative_to(one.resolve()) for one in taken):
                raise DgpoError(
                    f"{setting} is among the earlier results in output_dir {self.folder}, which this run would set "
                    "aside; choose another output_dir, or copy it out of that folder"
                )

    def notes(self) -> Iterator[str]:
        """Yields what `dgpo train --check` says about the folder."""
        if names := self._names():
            yield f"{self._reason()}, so the run will set these results aside: {listing(names)}"
        if self._best_is_stale():
            yield "the best policy so far was chosen by another measure, so the run will set it aside"
        yield from self._warnings()

    def set_aside(self, log: Callable[[str], None]) -> None:
        """Moves stale results to earlier-N, updates best/, and records the settings last, so that a kill is safe."""
        if names := self._names():
            aside = Aside(self.folder, self._reason())
            for path in (self.folder / RESOLVED, self.folder / HISTORY):
                if path.exists():
                    aside.copy(path)
            for path in self.paths:
                aside.move(path)
            for name, start in self.cuts.items():
                aside.copy(self.folder / name, start)
            self._move_scores(aside)
            log(aside.message(names))
        for name in LOGS:
            cut_log(self.folder / name, None if name == SCORES and self.benchmarks else self.cuts.get(name))
        if (step := self.best.restore()) is not None and not self._best_is_stale():
            log(f"{self.best.path} holds the best policy of step {step} again")
        if self._best_is_stale():
            log(self.best.retire())
        for warning in self._warnings():
            log(warning)
        extend_history(self.folder, self.history, self.now)

    def _first_later_row(self, name: str) -> int | None:
        """Returns the byte offset of the log's first row after the checkpoint. It also checks the later rows' order."""
        start, previous = None, 0.0
        for line in read_log(self.folder / name, needed_after=self.step):
            if line.step < previous:
                raise spoiled(line.place, f"step {line.step} comes after step {previous}")
            previous = line.step
            if line.step <= self.step:
                self.last_logged[name] = int(line.step)
            elif start is None:
                start = line.offset
        return start

    def _warnings(self) -> Iterator[str]:
        last = self.last_logged.get(METRICS, 0)
        if last < self.step and (last or not self.config.checkpoint.start_from):  # a branch may stop at once
            yield f"warning: {self.folder / METRICS} has lost the steps from {last + 1} to {self.step}"
        if self.has_older_grader and self.scores and not self.benchmarks:
            yield (
                f"warning: the scores up to step {self.step} are from an earlier release, whose grader accepted some "
                "wrong and unfinished answers. Check them with `dgpo eval --rescore`, "
                f"and move any {self.best.path} away, since honest scores may never beat it"
            )

    def _by_step(self, name: str) -> dict[int, Path]:
        return steps_in(self.folder / name, "step-")

    def _later_results(self) -> Iterator[Path]:
        kept = self.step or -1  # a new run has its own starting policy, so it keeps no export of step 0
        best = {record["step"]: self.best.path} if (record := self.best.record()) else {}
        for found in (best, self._by_step("exports"), self.best.beaten(), self._by_step("audit")):
            yield from (path for step, path in found.items() if step > kept)
        if not self.step:
            yield from (path for name in LOGS if (path := self.folder / name).exists())
            yield from self.folder.glob("best-earlier-*")
            if (self.folder / RESOLVED).exists():  # otherwise a folder of such a name is the user's own
                logged = any((self.folder / name).exists() for name in LOGS)
                if logged and (self.folder / "tensorboard").exists():
                    yield self.folder / "tensorboard"
                if not best and self.best.path.exists():
                    yield self.best.path
        # The generations of step 0 stay, because an evaluation checks where they came from before it uses them.
        yield from (path for step, path in self._by_step("eval").items() if step > self.step)
        for path in self.folder.glob("trace-step-*-rank-*"):
            if (step := path.name.split("-")[2]).isdecimal() and int(step) > self.step:
                yield path

    def _final_exports(self) -> Iterator[Path]:
        if self.step == self.config.train.steps and METRICS not in self.cuts:  # the run ends here
            return
        inputs = self._inputs().values()
        for path in (self.folder / name for name in _FINAL):
            if path.exists() and (self.folder / RESOLVED).exists() and path.resolve() not in inputs:
                yield path

    def _evaluations_of(self, policies: list[Path]) -> Iterator[Path]:
        """Yields the folders in which `dgpo eval` has scored these policies, or a checkpoint of a later step."""
        stale = {path.resolve() for path in policies}
        for settings in self.folder.glob("eval/model-*/settings.json"):
            with suppress(DgpoError, KeyError, TypeError, ValueError):  # such a folder is not known to be stale
                model = Path(read_json(settings)["evaluated"])
                is_checkpoint = model.parent == (self.folder / "checkpoints").resolve()
                if model in stale or (is_checkpoint and int(model.name.removeprefix("step-")) > self.step):
                    yield settings.parent

    def _inputs(self) -> dict[str, Path]:
        config, model = self.config, self.config.model
        given = {"model.path": model.path, "model.reference_path": model.reference_path, "lora.path": config.lora.path}
        given |= {"critic.path": config.critic.path, "rollout.replay_path": str(config.rollout.replay_path or "")}
        given |= {f"data.train ({one.path})": str(one.path) for one in config.data.train}
        given |= {f"data.eval.{name}": str(one.path) for name, one in config.data.eval.items()}
        return {key: Path(os.path.realpath(Path(path).expanduser())) for key, path in given.items() if path}

    def _changed_benchmarks(self) -> list[str]:
        """Returns the evaluation sets with results whose problems, sampling or scoring changed since the last start."""
        names = {_benchmark(key) for row in self.scores for key in row if key.startswith("eval/")}
        names |= {path.stem for folder in self.evaluations for path in folder.glob("*.jsonl")}
        return sorted(filter(self._has_changed, names))

    def _has_changed(self, benchmark: str) -> bool:
        if not self.step and not (self.history and benchmark in self.config.data.eval):
            return True
        then = self.history[-1]
        changed = (name for name in then.other_contents(self.now) if name.startswith("data.eval."))
        return not then.measures_alike(self.now) or any(benchmark in ("*", name.split(".", 2)[2]) for name in changed)

    def _best_is_stale(self) -> bool:
        record = self.best.record()
        return (
            bool(self.step and record)
            and record["step"] <= self.step
            and self._has_changed(_benchmark(record["metric"]))
        )

    def _stale_best(self) -> list[Path]:
        return [self.best.path] if self._best_is_stale() else []

    def _move_scores(self, aside: Aside) -> None:
        if not self.benchmarks:
            return
        for folder in self.evaluations:
            files = list(folder.glob("*.jsonl"))
            stale = [path for path in files if path.stem in self.benchmarks]
            if stale == files:
                aside.move(folder)
                continue
            if (summary := folder / "scores.json").exists():
                aside.copy(summary)
                kept = {name: one for name, one in read_json(summary).items() if name not in self.benchmarks}
                replace_text(summary, [json.dumps(kept, indent=1), "\n"])
            for path in stale:
                aside.move(path)
        if self.step and (scores := self.folder / SCORES).exists():
            aside.copy(scores)
            rows = ({key: x for key, x in row.items() if _benchmark(key) not in self.benchmarks} for row in self.scores)
            replace_text(scores, [json.dumps(row) + "\n" for row in rows if len(row) > 1])

    def _names(self) -> list[str]:
        names = [f"the scores and generations of {name}" for name in self.benchmarks]
        names += [f"the last rows of {name}" for name in self.cuts]
        return names + [str(path.relative_to(self.folder)) for path in self.paths]

    def _reason(self) -> str:
        if not self.step:
            start = "again" if self.config.checkpoint.start_from else "from step 1"
            return f"the earlier run saved no checkpoint, and this one starts {start}"
        reasons = []
        if self.cuts or self.paths:
            reasons.append(f"the run goes on from step {self.step}")
        if self.benchmarks:
            reasons.append("the problems, answers, sampling or scoring of an evaluation have changed")
        return " and ".join(reasons)


def recover_exports(folder: Path) -> None:
    for name in ("best", *_FINAL):
        recover(folder / name)


def _benchmark(metric: str) -> str:
    """Returns the NAME of eval/NAME/SCORE."""
    return metric.partition("/")[2].partition("/")[0]
