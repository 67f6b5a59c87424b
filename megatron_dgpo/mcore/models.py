"""A job's models together, as a rollout engine and a checkpoint see them."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from megatron_dgpo.config.schema import Config
from megatron_dgpo.mcore.critic import Critic
from megatron_dgpo.mcore.ema_reference import EmaReference
from megatron_dgpo.mcore.memory import clear_caches, offload, reserved_unallocated_bytes, restore, separate_segments
from megatron_dgpo.mcore.policy import Policy
from megatron_dgpo.mcore.process_groups import ProcessGroups
from megatron_dgpo.mcore.reference import Reference
from megatron_dgpo.mcore.trainable import TrainableModel
from megatron_dgpo.model_files.folder import ModelFolder


class Models:
    def __init__(
        self,
        policy: Policy,
        reference: Reference | None,
        critic: Critic | None = None,
        ema_reference: EmaReference | None = None,
    ) -> None:
        self.policy, self.reference, self.critic, self.ema_reference = policy, reference, critic, ema_reference
        self.trained: list[TrainableModel] = [policy, critic] if critic else [policy]
        self.saved: list[TrainableModel | EmaReference] = (
            [*self.trained, ema_reference] if ema_reference else [*self.trained]
        )
        self.version = 0
        self.reserved_unallocated: int | None = None
        """The bytes that torch's allocator could not release at the latest offload from a GPU."""

    @property
    def origin(self) -> str:
        return self.policy.folder.identity

    def weights(self) -> Iterator[tuple[str, Tensor]]:
        return self.policy.weights()

    @contextmanager
    def offloaded(self) -> Iterator[None]:
        """All but the policy's weights waits on the host; the gradient buffers are simply freed."""
        tensors = [tensor for model in self.trained for tensor in model.optimizer_tensors()]
        tensors += self.reference.model.parameters() if self.reference else ()
        tensors += self.critic.resting_parameters() if self.critic else ()
        tensors += (exact for _, exact in self.ema_reference.exact.values()) if self.ema_reference else ()
        device = self.policy.pg.device
        clear_caches((one.model for one in (*self.trained, self.reference) if one), device)
        on_host, chunks = offload(tensors), [chunk for model in self.trained for chunk in model.ddp]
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
    critic: ModelFolder | None = None,
) -> Models:
    trained, frozen = Policy(policy, config, pg), Reference(reference, config.model, pg) if reference else None
    ema_reference = (
        EmaReference(trained, frozen, config.algorithm) if frozen and config.algorithm.reference_moves else None
    )
    return Models(trained, frozen, Critic(critic, config, pg) if critic else None, ema_reference)
