"""Saves a run while it goes on training, restores it, and exports it."""

import shutil
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import timedelta
from typing import Any

import torch.distributed as dist
from torch.distributed.checkpoint import CheckpointException

from megatron_dgpo.checkpoints.resume import check_reference
from megatron_dgpo.checkpoints.sharing import check_shared
from megatron_dgpo.checkpoints.store import CheckpointStore
from megatron_dgpo.engine.checkpoint import fingerprint, load_policy, snapshot, write_snapshot
from megatron_dgpo.engine.models import Models
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.job import Job
from megatron_dgpo.launch.world import World
from megatron_dgpo.model_files.export import write_companions
from megatron_dgpo.monitoring.run_log import RunLog


class Saver:
    """Every method is collective."""

    def __init__(self, job: Job, models: Models, world: World, log: RunLog) -> None:
        self.job, self.models, self.world, self.log = job, models, world, log
        self.store = CheckpointStore(job.config.output_dir)
        self.reference = fingerprint(models.reference, world) if models.reference else None
        self.group = dist.new_group(backend="gloo", timeout=timedelta(minutes=job.config.parallel.timeout_minutes))
        self.thread = ThreadPoolExecutor(1)
        self.writing: Future[None] | None = None
        self.saved = job.checkpoint.step if job.checkpoint else 0

    def restore(self) -> None:
        """The output folder is changed only once the checkpoint has been accepted and read."""
        check_shared(self.job.config.output_dir, self.world, self.log.say)
        if checkpoint := self.job.checkpoint:
            self.reference = self.reference or checkpoint.state["reference"]  # a later job may use it again
            check_reference(checkpoint, self.job.config, "reference", self.reference)
            load_policy(self.models.policy, checkpoint.path, checkpoint.state["updates"])
            self.models.version = checkpoint.step
        if self.world.rank == 0:
            self.store.tidy(self.models.version)
        self.log.begin(self.models.version)
        self.world.barrier()

    def save(self, progress: dict[str, Any]) -> None:
        """Returns once the tensors are copied to host memory. `progress` is the loop's own state."""
        self.wait()
        if self.saved == self.models.version:
            return
        self.saved = self.models.version
        state = progress | self.job.describe() | {"reference": self.reference, "updates": self.models.policy.updates}
        self.writing = self.thread.submit(self._write, self.models.version, snapshot(self.models.policy), state)

    def wait(self, block: bool = True) -> None:
        """Raise the error of the last write, if it had one."""
        if self.writing and (block or self.writing.done()):
            self.writing.result()

    def _write(self, step: int, tensors: list[Any], state: dict[str, Any]) -> None:
        try:
            write_snapshot(tensors, self.store.partial(step), self.group)
            if self.world.rank == 0:
                self.log.sync()
                write_companions(self.job.policy, self.store.partial(step), self.job.config.model.dtype)
                self.store.publish(step, state, self.job.config.checkpoint.keep)
        except (CheckpointException, OSError) as error:
            cause = next(iter(error.failures.values()))[0] if isinstance(error, CheckpointException) else error
            folder = self.job.config.output_dir
            free = shutil.disk_usage(folder).free
            shutil.rmtree(self.store.partial(step), ignore_errors=True)
            raise DgpoError(
                f"cannot write the checkpoint of step {step} in {folder}, which had {free / 2**20:.0f} MiB free; "
                f"earlier checkpoints are intact: {cause}"
            ) from None
        self.log.say(f"saved the checkpoint of step {step}")
