"""Holds all of a job's models, so that the weight sync and the checkpoints can treat them alike."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from torch import Tensor

from megatron_dgpo.config.schema import Config
from megatron_dgpo.models.files.folder import ModelFolder
from megatron_dgpo.models.mcore.critic import Critic
from megatron_dgpo.models.mcore.ema_reference import EmaReference
from megatron_dgpo.models.mcore.layers import can_share_prompts
from megatron_dgpo.models.mcore.memory import (
    clear_caches,
    offload,
    reserved_unallocated_bytes,
    restore,
    separate_segments,
)
from megatron_dgpo.models.mcore.policy import Policy
from megatron_dgpo.models.mcore.process_groups import ProcessGroups
from megatron_dgpo.models.mcore.reference import Reference, SharedReference
from megatron_dgpo.models.mcore.trainable import TrainableModel

_OTHERS: dict[str, type[TrainableModel]] = {"critic": Critic}


class Models:
    def __init__(
        self, policy: Policy, reference: Reference | None, others: dict[str, TrainableModel], ema: EmaReference | None
    ) -> None:
        """Groups the models. `others` maps names to the models that are trained beside the policy, such as a critic."""
        self.policy, self.reference, self.others, self.ema_reference = policy, reference, others, ema
        self.trained = [policy, *others.values()]
        self.saved: list[TrainableModel | EmaReference] = [*self.trained, ema] if ema else [*self.trained]
        self.version = 0
        self.reserved_unallocated: int | None = None
        """This counts the bytes that torch's allocator could not release at the latest offload from a GPU."""

    @property
    def origin(self) -> str:
        return self.policy.folder.identity

    def weights(self) -> Iterator[tuple[str, Tensor]]:
        return self.policy.weights()

    def after_step(self, step: int) -> None:
        if self.ema_reference:
            self.ema_reference.after_step(step)

    @contextmanager
    def offloaded(self) -> Iterator[None]:
        """Until the block ends, frees the gradient buffers and keeps all but the policy's weights in host memory."""
        tensors = [tensor for model in self.trained for tensor in model.optimizer_tensors()]
        if self.reference:
            tensors += self.reference.own_tensors()
        tensors += (weight for model in self.others.values() for weight in model.resting_parameters())
        if self.ema_reference:
            tensors += (exact for _, exact in self.ema_reference.exact.values())
        device = self.policy.pg.device
        clear_caches((one.model for one in (*self.trained, self.reference) if one), device)
        on_host = offload(tensors)
        chunks = [chunk for model in self.trained for chunk in model.ddp]
        for chunk in chunks:
            chunk.offload_grad_buffers()  # also waits for the copies, and hands the cached blocks to the driver
        if device.type == "cuda":
            self.reserved_unallocated = reserved_unallocated_bytes(device)
        yield
        with separate_segments(device):
            restore(on_host)
            for chunk in chunks:
                chunk.restore_grad_buffers()  # also waits for the copies


def load_models(
    policy: ModelFolder,
    reference: ModelFolder | None,
    config: Config,
    pg: ProcessGroups,
    others: Mapping[str, ModelFolder] = {},
) -> Models:
    trained = Policy(policy, config, pg)
    frozen: Reference | None = None
    if reference:
        if config.shares_reference:
            frozen = SharedReference(trained, config.algorithm.reference_moves)
        else:
            frozen = Reference(reference, config.model, pg, policy.shape)
    ema = EmaReference(trained, frozen, config.algorithm) if frozen and config.algorithm.reference_moves else None
    also_trained = {name: _OTHERS[name](folder, config, pg) for name, folder in others.items()}
    if not all(can_share_prompts(one.model.config, pg.device) for one in (frozen, *also_trained.values()) if one):
        trained.least_saving = None  # Every model runs the policy's micro-batches, and their head sizes may differ.
    return Models(trained, frozen, also_trained, ema)
