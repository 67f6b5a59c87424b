"""Adds LoRA adapters to a built model of either layer spec, and freezes everything else.

Megatron fuses q, k and v into one layer, and gate and up into another. As in PEFT, each has its own A and B. Under
tensor parallelism only the rank-sized product A x crosses ranks.
"""

import zlib
from collections.abc import Mapping
from typing import Any

import torch
import torch.nn.functional as F
from megatron.core import tensor_parallel
from torch import Tensor, nn

from megatron_dgpo.algorithm.head.tiles import operand
from megatron_dgpo.models.files.families import Parameter, adapted_parameters, adapter_parameters
from megatron_dgpo.models.files.merging import NOISE_LIMIT, round_stochastically
from megatron_dgpo.models.files.shape import ModelShape
from megatron_dgpo.models.mcore.process_groups import ProcessGroups

_GOLDEN_STEP = 40503  # Its multiples are spread evenly below NOISE_LIMIT.


class _AddStochastically(torch.autograd.Function):
    """Adds to a bf16 output with stochastic rounding. A plain sum would drop every change below half a bf16 step."""

    @staticmethod
    def forward(_: Any, output: Tensor, change: Tensor, noise: Tensor) -> Tensor:
        return round_stochastically(output.float().add_(change), noise).to(output.dtype)

    @staticmethod
    def backward(_: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None]:
        return upstream, upstream, None


class LoraLayer(nn.Module):
    """Holds the adapters of one of Megatron's linear layers, and adds their result to that layer's output."""

    noise: Tensor
    """Each output has a fixed threshold for rounding, so that a pass can be repeated with the same result."""

    def __init__(self, weight: Parameter, layer: int, shape: ModelShape, dtype: torch.dtype, pg: ProcessGroups) -> None:
        super().__init__()
        assert shape.lora
        self.lora, self.pg, self.norm_epsilon = shape.lora, pg, shape.norm_epsilon
        self.is_row_parallel, ranks = weight.partition_dim == 1, pg.tensor.size()
        self.groups = (weight.groups or ranks) // ranks
        parts = 1 if self.is_row_parallel else ranks
        self.rows = {source.split(".")[-2]: size[0] // parts for source, size in weight.sources.items()}
        """These are the fused projections in order, each with this rank's number of outputs."""
        places = torch.arange(sum(self.rows.values())) + zlib.crc32(f"{layer} {weight.names}".encode())
        self.register_buffer("noise", (places * _GOLDEN_STEP % NOISE_LIMIT).int(), persistent=False)
        self.targets = [name for name in self.rows if name in self.lora.targets]
        self.reference_adapter: Mapping[Tensor, Tensor] | None = None
        """During the reference's forward pass, this maps each of the policy's A and B to the reference's.

        An empty mapping turns the adapter off, so the reference is the base model. None selects the policy's adapter.
        """
        for one in adapter_parameters(shape):
            module, _, name = one.names.partition("lora.")
            if weight.names.startswith(module):
                (size,) = one.sources.values()
                local = [count // ranks if axis == one.partition_dim else count for axis, count in enumerate(size)]
                self.register_parameter(name, matrix := nn.Parameter(torch.empty(local, dtype=dtype)))
                if (
                    one.partition_dim is not None
                ):  # Otherwise the gradient's norm would count only the first rank's part.
                    tensor_parallel.set_tensor_model_parallel_attributes(matrix, True, one.partition_dim, 1)
                # A whole matrix sees only this rank's tokens, so Megatron must sum its gradient over the ranks.
                matrix.sequence_parallel = one.partition_dim is None and pg.sequence_parallel  # type: ignore[attr-defined]

    def add_to_output(self, linear: Any, arguments: tuple[Tensor, ...], result: tuple[Tensor, Any]) -> Any:
        if self.reference_adapter is not None and not self.reference_adapter:
            return result
        states = arguments[0]
        if (gain := getattr(linear, "layer_norm_weight", None)) is not None:  # Transformer Engine's includes its norm.
            states = F.rms_norm(states, gain.shape, gain, self.norm_epsilon)
        return self(states, result[0]), *result[1:]

    def forward(self, states: Tensor, output: Tensor) -> Tensor:
        """Takes the layer's input and output, each [tokens, 1, features], and returns output + scale * B A states."""
        a = torch.cat([self._matrix(name, "A") for name in self.targets])
        lora_a_output = self._exchange(F.linear(operand(states), operand(a)).to(states.dtype))
        change = F.linear(operand(lora_a_output), operand(self.lora.scale * self._fused_b())).to(output.dtype)
        if output.dtype == torch.bfloat16:
            return _AddStochastically.apply(output, change, self.noise)
        return output + change

    def _exchange(self, lora_a_output: Tensor) -> Tensor:
        """Applies to A x the tensor-parallel collective that the layer applies to its own input or output."""
        group, tp = self.pg.tensor, tensor_parallel
        if self.is_row_parallel and self.pg.sequence_parallel:
            return tp.reduce_scatter_to_sequence_parallel_region(lora_a_output, group=group)
        if self.is_row_parallel:
            return tp.reduce_from_tensor_model_parallel_region(lora_a_output, group=group)
        if self.pg.sequence_parallel:
            return tp.gather_from_sequence_parallel_region(lora_a_output, group=group)
        return tp.copy_to_tensor_model_parallel_region(lora_a_output, group=group)

    def _fused_b(self) -> Tensor:
        """Joins the targets' B matrices into one, [outputs, targets x rank], whose rows are in the layer's order."""
        rank, count, blocks = self.lora.rank, len(self.targets), []
        for name, rows in self.rows.items():
            if name in self.targets:
                before = self.targets.index(name)
                block = F.pad(self._matrix(name, "B"), (before * rank, (count - 1 - before) * rank))
            else:
                block = self._matrix(self.targets[0], "B").new_zeros(rows, count * rank)
            blocks.append(block.unflatten(0, (self.groups, -1)))
        return torch.cat(blocks, 1).flatten(0, 1)

    def _matrix(self, target: str, letter: str) -> Tensor:
        own = getattr(self, f"{target}_{letter}")
        return self.reference_adapter[own] if self.reference_adapter else own


def add_adapters(chunk: Any, shape: ModelShape, pg: ProcessGroups) -> None:
    """Adds the adapters and freezes the base. Megatron keeps no gradient and no optimizer state for frozen weights."""
    for name, parameter in chunk.named_parameters():
        parameter.requires_grad_(name.startswith("value_head."))
    for layer in chunk.decoder.layers:
        for weight, _ in adapted_parameters(shape):
            linear = layer.get_submodule(weight.names.removesuffix(".weight"))
            linear.lora = LoraLayer(weight, layer.layer_number, shape, chunk.config.params_dtype, pg)
            linear.register_forward_hook(linear.lora.add_to_output)
    if chunk.pre_process:  # A recomputed layer would give its adapters no gradient, unless its input needs one.
        chunk.embedding.register_forward_hook(lambda _, __, states: states.requires_grad_(torch.is_grad_enabled()))
