"""Adds two things to vLLM's CPU workers: weight transfer over gloo, and repacking of the weights after a reload."""

from typing import Any

from vllm.distributed.device_communicators.cpu_communicator import CpuCommunicator
from vllm.distributed.weight_transfer.factory import WeightTransferEngineFactory
from vllm.distributed.weight_transfer.nccl_engine import NCCLWeightTransferEngine

from megatron_dgpo.rollout.engines.vllm.gloo import GlooChannel

_TRANSFER_SECONDS = 600


def repack(model: Any) -> None:
    """Renews the packed weights that CPU matmuls use for a tied head and for experts, which vLLM's reload misses."""
    head = model.lm_head
    if head.weight.is_cpu:
        head.quant_method.process_weights_after_loading(head)
        for module in model.modules():
            if kernel := getattr(getattr(module, "quant_method", None), "moe_kernel", None):
                kernel.fused_experts.process_weights_after_loading(module)


class GlooTransfer(NCCLWeightTransferEngine):
    """Receives weights on CPUs. It is vLLM's NCCL backend with a gloo channel, so the requests and loading match."""

    def init_transfer_engine(self, info: Any) -> None:
        rank = info.rank_offset + self.parallel_config.rank
        self.model_update_group = GlooChannel(
            info.master_address, info.master_port, rank, info.world_size, _TRANSFER_SECONDS, None
        )

    def finish_weight_update(self) -> None:
        super().finish_weight_update()
        repack(self.model)


class Extension:
    """An empty class. Naming it as vLLM's worker extension makes every worker import this module."""


WeightTransferEngineFactory.register_engine("gloo", GlooTransfer)
# Makes tensor-parallel CPU workers use gloo. Their shared-memory path spins on cores that the trainer needs, and its
# segments outlive a killed job under a name that stops the next one from starting.
CpuCommunicator._all_group_ranks_share_shm_group_name = lambda _: False
