"""The policy and the reference together, as a rollout engine sees them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from megatron_dgpo.config.schema import Config
from megatron_dgpo.engine.groups import Groups
from megatron_dgpo.engine.policy import Policy
from megatron_dgpo.engine.reference import Reference
from megatron_dgpo.model_files.folder import ModelFolder


class Models:
    def __init__(self, policy: Policy, reference: Reference | None) -> None:
        self.policy, self.reference, self.version = policy, reference, 0

    @property
    def origin(self) -> str:
        return self.policy.folder.identity

    def weights(self) -> Iterator[tuple[str, Tensor]]:
        return self.policy.weights()

    @contextmanager
    def offloaded(self) -> Iterator[None]:
        """The optimizer's state and the reference wait on the host; the gradient buffers are simply freed."""
        frozen = self.reference.model.parameters() if self.reference else ()
        parked = _park([*self.policy.optimizer_tensors(), *frozen])
        for chunk in self.policy.ddp:
            chunk.offload_grad_buffers()  # also waits for the copies, and hands the cached blocks to the driver
        yield
        for storage, copy in parked:
            storage.resize_(copy.nbytes()).copy_(copy, non_blocking=True)
        for chunk in self.policy.ddp:
            chunk.restore_grad_buffers()


def load_models(policy: ModelFolder, reference: ModelFolder | None, config: Config, groups: Groups) -> Models:
    return Models(Policy(policy, config, groups), Reference(reference, config.model, groups) if reference else None)


def _park(tensors: Iterable[Tensor]) -> list[tuple[torch.UntypedStorage, torch.UntypedStorage]]:
    """Empty the storages rather than move the tensors, so that every view and reference to them stays valid."""
    parked = []
    for storage in (tensor.untyped_storage() for tensor in tensors):
        if size := storage.nbytes():
            copy = torch.empty(size, dtype=torch.uint8, pin_memory=storage.is_cuda).untyped_storage()
            copy.copy_(storage, non_blocking=True)
            storage.resize_(0)
            parked.append((storage, copy))
    return parked
