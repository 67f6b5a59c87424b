"""Exports Hugging Face folders: the last policy, the best one, and one at each interval."""

import hashlib
import json
from collections import deque
from collections.abc import Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from statistics import fmean
from typing import Any

from megatron_dgpo.checkpoints.best import RECORD, BestPolicy
from megatron_dgpo.checkpoints.publish import atomic_folder
from megatron_dgpo.checkpoints.stale import SCORES
from megatron_dgpo.checkpoints.store import CheckpointStore
from megatron_dgpo.models.files.export import write_folder
from megatron_dgpo.models.files.peft_files import ADAPTER, write_peft
from megatron_dgpo.models.mcore.models import Models
from megatron_dgpo.models.mcore.trainable import TrainableModel
from megatron_dgpo.runtime.heartbeat import HEARTBEAT
from megatron_dgpo.runtime.jsonl import read_log
from megatron_dgpo.runtime.world import World
from megatron_dgpo.training.evaluation.held_out import HeldOut
from megatron_dgpo.training.evaluation.scores import describe_score
from megatron_dgpo.training.job import Job
from megatron_dgpo.training.monitoring.run_log import RunLog

_WRITING_MINUTES = 20  # a shard can be several gigabytes


def _named(key: str, scores: Mapping[str, float]) -> list[float]:
    return [value for name, value in scores.items() if name.count("/") == 2 and fnmatchcase(name, key)]


class Exports:
    """Decides when the policy is exported, and writes it. Every rank must call each method."""

    def __init__(self, job: Job, models: Models, world: World, run_log: RunLog) -> None:
        self.job, self.models, self.world, self.run_log = job, models, world, run_log
        self.settings, self.folder = job.config.checkpoint, job.config.output_dir
        self.best = BestPolicy(self.folder)

    def last(self) -> None:
        if self.models.policy.shape.lora:
            self._write_adapter(self.folder / ADAPTER)
        self._write(self.folder / "hf", "the policy", with_adapter=False)
        for name, model in self.models.others.items():
            self._write(self.folder / name, f"the {name}", model=model, with_adapter=False)

    def after_step(self, step: int) -> None:
        if self.settings.export_every and step % self.settings.export_every == 0:
            self._write(self.folder / "exports" / f"step-{step:06}", f"the policy of step {step}")

    def after_evaluation(self, step: int, scores: Mapping[str, float], held_out: HeldOut) -> None:
        """Exports the policy with its score if it is the best so far, and deletes earlier bests that are not needed."""
        if (asked := self.settings.keep_best) is None:
            return
        record: dict[str, Any] | None = None
        if self.world.rank == 0:  # only it has the scores
            key = self._followed(asked, scores)
            record = {"step": step, "metric": key, "score": fmean(_named(key, scores)), "basis": self._basis(held_out)}
            if key != asked:
                record["in_place_of"] = asked
        record = self.world.broadcast(record if record and self._beats_the_best(record) else None)
        if record:
            held_out.give_back()  # gathering the weights needs memory that the rollout engine holds
            score = describe_score(record["metric"], record["score"])
            self._write(self.best.path, f"the best policy so far ({score})", record)
        if self.world.rank == 0:
            with HEARTBEAT.phase("deleting beaten policies", _WRITING_MINUTES):
                checkpoints = list(CheckpointStore(self.folder).steps())
                if step >= self.settings.every:  # the latest checkpoint may still be being written
                    checkpoints.append(step - step % self.settings.every)
                self.best.prune(checkpoints)

    def _followed(self, asked: str, scores: Mapping[str, float]) -> str:
        """Returns the score that checkpoint.keep_best names, or the mean reward if the reward has proved graded."""
        reward = f"{asked.rpartition('/')[0]}/reward"
        is_missing = len(_named(asked, scores)) < len(_named(reward, scores))
        if not is_missing and self.best.record().get("in_place_of") != asked:
            return asked
        self.run_log.log(f"the reward is graded and gives no {asked}, so checkpoint.keep_best follows {reward}")
        return reward

    def _beats_the_best(self, record: dict[str, Any]) -> bool:
        if not self.best.path.exists():
            return True
        old = self.best.record()
        if old and old["metric"] == record.get("in_place_of"):  # its mean reward is in the evaluation log
            for line in read_log(self.folder / SCORES):
                if line.step == old["step"] and (rewards := _named(record["metric"], line.row())):
                    old |= {"metric": record["metric"], "score": fmean(rewards)}
        if (old.get("metric"), old.get("basis")) == (record["metric"], record["basis"]):
            lower_is_better = record["metric"].endswith("/loss")
            return record["score"] < old["score"] if lower_is_better else record["score"] > old["score"]
        self.run_log.log(self.best.retire())
        return True

    def _basis(self, held_out: HeldOut) -> str:
        """Hashes the starting model and the evaluation prompts. Scores are comparable only if their hashes match."""
        digest = hashlib.sha256(self.models.origin.encode())
        chosen = str(self.settings.keep_best).split("/")[1]
        for name, prompts in held_out.task.benchmarks.items():
            if chosen in ("*", name):
                digest.update(b"".join(prompt.ids.tobytes() for prompt in prompts))
        return digest.hexdigest()[:16]

    def _write_adapter(self, target: Path) -> None:
        with HEARTBEAT.phase("exporting the adapter", _WRITING_MINUTES):
            self.models.policy.resting_parameters()
            adapter = self.models.policy.adapter()
            if self.world.rank == 0:
                with atomic_folder(target) as partial:
                    write_peft(adapter, partial)
        self.run_log.log(f"exported the adapter to {target}")

    def _write(
        self,
        target: Path,
        what: str,
        record: dict[str, Any] | None = None,
        model: TrainableModel | None = None,
        with_adapter: bool = True,
    ) -> None:
        """Exports one model. With LoRA its weights are merged, and `with_adapter` adds the adapter in a subfolder."""
        model = model or self.models.policy
        with HEARTBEAT.phase(f"exporting {what}", _WRITING_MINUTES):
            weights = model.weights()  # every rank calls this, because it may first have to gather the weights
            adapter = model.adapter() if with_adapter and model.shape.lora else None
            if self.world.rank == 0:
                texts = {RECORD: json.dumps(record) + "\n"} if record else None
                place = self.best.next if record else target
                write_folder(weights, model.folder, place, self.job.config.model.dtype, texts=texts, adapter=adapter)
                if record:
                    self.best.promote()
            elif model.pg.data.rank() < model.pg.layout.lockstep:
                deque(weights, maxlen=0)  # iterating sends this rank's shards to rank 0
        self.run_log.log(f"exported {what} to {target}")
