"""Writes checkpoints in the background while training continues, and restores a run from one."""

import shutil
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any

from megatron_dgpo.checkpoints.branch import is_branch_point
from megatron_dgpo.checkpoints.resume import check_bases, check_reference
from megatron_dgpo.checkpoints.shared_folder import check_shared
from megatron_dgpo.checkpoints.store import CheckpointStore
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.export import write_companions
from megatron_dgpo.models.mcore.checkpoint import fingerprint, load_state, snapshot, write_snapshot
from megatron_dgpo.models.mcore.models import Models
from megatron_dgpo.runtime.heartbeat import HEARTBEAT
from megatron_dgpo.runtime.world import World
from megatron_dgpo.runtime.writing import check_claim
from megatron_dgpo.training.job import Job
from megatron_dgpo.training.monitoring.run_log import RunLog


class Saver:
    """Saves and restores a run's checkpoints. Every rank must call each method."""

    def __init__(self, job: Job, models: Models, world: World, run_log: RunLog) -> None:
        self.job, self.models, self.world, self.run_log = job, models, world, run_log
        self.store = CheckpointStore(job.config.output_dir)
        self.reference = fingerprint(models.reference, world) if models.reference else None
        self.bases = job.describe()["bases"]
        trained = {"policy": models.policy} | models.others
        for name, base in self.bases.items():
            known = self.reference if name == "policy" and job.config.shares_reference else None
            base["digest"] = known or fingerprint(trained[name], world)
        self.thread = ThreadPoolExecutor(1)
        self.writing: Future[None] | None = None
        self.saved = job.checkpoint.step if job.checkpoint and not is_branch_point(job.config, job.checkpoint) else 0

    def restore(self) -> None:
        """Loads the checkpoint, if there is one. Only after that does it clean the output folder and start the logs."""
        check_shared(self.job.config.output_dir, self.world, self.run_log.log)
        if checkpoint := self.job.checkpoint:
            self.reference = self.reference or checkpoint.state["reference"]  # a later job may need the hash
            check_bases(checkpoint, self.bases)
            check_reference(checkpoint, self.job.config, "reference", self.reference)
            with HEARTBEAT.phase("loading the checkpoint"):
                held = {"": checkpoint.state["updates"]} | checkpoint.state.get("others", {})
                for one in self.models.saved:
                    if one.prefix in held:
                        load_state(one, checkpoint.path, held.pop(one.prefix))
                    else:
                        self.run_log.log(
                            f"the checkpoint has no {one.prefix[:-1]}, so that model starts from its own folder"
                        )
                for prefix in held:
                    self.run_log.log(f"warning: these settings have no use for the checkpoint's {prefix[:-1]}")
            self.models.version = checkpoint.step
        with self._on_disk("tidying the output folder"):
            if self.world.rank == 0:
                self.store.tidy(self.models.version)
            self.run_log.begin()
        self.world.barrier()

    def save(self, progress: dict[str, Any]) -> None:
        """Copies the tensors to host memory and starts a background write. `progress` is the training loop's state."""
        self.wait()
        if self.saved == self.models.version:
            return
        self.world.barrier()  # only rank 0 knows whether the last checkpoint was written, so all wait for it
        self.saved = self.models.version
        state = progress | self.job.describe() | {"reference": self.reference, "updates": self.models.policy.updates}
        state["bases"] = self.bases
        state["others"] = {one.prefix: getattr(one, "updates", 0) for one in self.models.saved[1:]}
        with HEARTBEAT.phase("copying the checkpoint to the host"):
            self.writing = self.thread.submit(self._write, self.saved, snapshot(*self.models.saved), state)

    def wait(self, block: bool = True) -> None:
        """Waits for the last write. If it failed on any rank, rank 0 raises the error."""
        if self.writing and (block or self.writing.done()):
            with self._on_disk(f"writing the checkpoint of step {self.saved}"):
                self.writing.result()

    def _on_disk(self, name: str) -> AbstractContextManager[None]:
        """Returns a context in which the hang detector waits longer, since one fsync or deletion can take minutes.

        The writing thread sends no heartbeat of its own, because that would hide a hang in the training thread.
        """
        return HEARTBEAT.phase(name, grace_minutes=self.job.config.parallel.timeout_minutes)

    def _write(self, step: int, tensors: list[Any], state: dict[str, Any]) -> None:
        try:
            shards = write_snapshot(tensors, self.store.partial(step), self.world)
            if self.world.rank == 0:
                self.run_log.sync()
                write_companions(self.job.policy, self.store.partial(step), self.job.config.model.dtype)
                self.store.publish(step, state, shards, self.job.config.checkpoint.keep)
        except (DgpoError, OSError) as error:
            folder = self.job.config.output_dir
            check_claim(folder)
            free = shutil.disk_usage(folder).free
            shutil.rmtree(self.store.partial(step), ignore_errors=True)
            raise DgpoError(
                f"cannot write the checkpoint of step {step} in {folder}, which had {free / 2**20:.0f} MiB free; "
                f"earlier checkpoints are intact: {error}"
            ) from None
        self.run_log.log(f"saved the checkpoint of step {step}")
