"""Maps Hugging Face tensors to Megatron parameters. Loading, export and weight sync all use this map."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from megatron_dgpo.models.files.families import Parameter, adapter_parameters, layer_parameters
from megatron_dgpo.models.files.shape import CriticShape, ModelShape


@dataclass(frozen=True)
class Entry:
    """Describes one Megatron parameter and the Hugging Face tensors that it is made from."""

    names: tuple[str, ...]
    """The first name is the torch-native layer spec's. The second, if there is one, is Transformer Engine's."""
    sources: Mapping[str, tuple[int, ...]]
    """These are the Hugging Face names and shapes, in the order in which they are fused."""
    partition_dim: int | None = None
    """Tensor parallelism splits each source along this dimension. With None, every rank holds the whole tensor."""
    groups: int | None = None
    """Fused sources are interleaved in this many query groups. With None, they are concatenated on each rank."""
    layer: int = 0
    """The pipeline stage that holds this layer holds the parameter."""
    in_layer: bool = False
    """If true, `names` are relative to the layer, and each stage numbers its layers from 0."""
    copy: bool = False
    """This is true for the last stage's copy of a tied embedding, which another entry exports."""
    expert: int | None = None
    """Only one expert-parallel rank holds this expert, and it formats `names` with the expert's local index."""

    @property
    def place(self) -> tuple[int, ...]:
        """Returns this parameter's layer and expert indices, where it has them, in the checkpoint's stacked tensor."""
        layer = (self.layer,) if self.in_layer else ()
        return layer if self.expert is None else (*layer, self.expert)

    def stack(self, shape: ModelShape) -> tuple[int, ...]:
        return (shape.layers, shape.experts.count if shape.experts else 0)[: len(self.place)]

    @property
    def key(self) -> str:
        """Returns this parameter's name in Megatron's checkpoints, which use Transformer Engine's names."""
        name = "embedding.word_embeddings.weight" if self.copy else self.names[-1]
        if self.expert is not None:
            name = name.replace("experts.", "experts.experts.").format("")
        return f"decoder.layers.{name}" if self.in_layer else name

    @property
    def whole_shape(self) -> tuple[int, ...]:
        """Returns the parameter's shape without tensor parallelism or vocabulary padding."""
        shapes = list(self.sources.values())
        return (sum(shape[0] for shape in shapes), *shapes[0][1:])

    def runs(self) -> Iterator[tuple[str, range, int]]:
        """Yields the unsharded parameter's row ranges, as (Hugging Face name, rows there, first row in Megatron)."""
        groups, start = self.groups or 1, 0
        for group in range(groups):
            for name, shape in self.sources.items():
                count = shape[0] // groups
                yield name, range(group * count, (group + 1) * count), start
                start += count

    def shard(self, read: Callable[[str], Any], rank: int, ranks: int, rows: int) -> Tensor:
        """Returns a rank's shard, with `rows` rows. It reads only that rank's slice of each `read(name)`."""
        parts = []
        for name, shape in self.sources.items():
            index = [slice(None)] * len(shape)
            if self.partition_dim is not None:
                # A single source is split by the parameter's rows, which include any vocabulary padding.
                size = (
                    rows if self.partition_dim == 0 and len(self.sources) == 1 else shape[self.partition_dim] // ranks
                )
                index[self.partition_dim] = slice(*(min(n * size, shape[self.partition_dim]) for n in (rank, rank + 1)))
            empty = index[0].start == shape[0]
            parts.append(torch.zeros(0, *shape[1:]) if empty else read(name)[tuple(index)])
        if len(parts) > 1:
            groups = (self.groups or ranks) // ranks
            return torch.cat([part.unflatten(0, (groups, -1)) for part in parts], dim=1).flatten(0, 1)
        padding = rows - len(parts[0])
        return torch.cat([parts[0], parts[0].new_zeros(padding, *parts[0].shape[1:])]) if padding else parts[0]

    def unshard(self, shards: Sequence[Tensor]) -> dict[str, Tensor]:
        """Inverts `shard`: returns new, whole Hugging Face tensors, given the shards of all ranks."""
        whole = shards[0].clone() if self.partition_dim is None else torch.cat(list(shards), dim=self.partition_dim)
        if len(self.sources) == 1:
            return {name: whole[: shape[0]] for name, shape in self.sources.items()}
        groups = self.groups or len(shards)
        parts = whole.unflatten(0, (groups, -1)).split([shape[0] // groups for shape in self.sources.values()], dim=1)
        return {
            name: part.clone(memory_format=torch.contiguous_format).flatten(0, 1)
            for name, part in zip(self.sources, parts, strict=True)
        }


@lru_cache(maxsize=4)
def weight_map(shape: ModelShape) -> Sequence[Entry]:
    table, last = (shape.vocab_size, shape.width), shape.layers - 1
    embedding = {"model.embed_tokens.weight": table}
    head = embedding if shape.tied else {"lm_head.weight": table}
    ends = [Entry(("output_layer.weight",), head, partition_dim=0, layer=last, copy=shape.tied)]
    if isinstance(shape, CriticShape):
        sizes: dict[str, tuple[int, ...]] = {"weight": (1, shape.width), "bias": (1,)}
        ends = [Entry((f"value_head.{name}",), {f"score.{name}": size}, layer=last) for name, size in sizes.items()]
    return [
        Entry(("embedding.word_embeddings.weight",), embedding, partition_dim=0),
        *(entry for layer in range(shape.layers) for entry in _layer_entries(layer_parameters(shape), layer)),
        Entry(("decoder.final_layernorm.weight",), {"model.norm.weight": (shape.width,)}, layer=last),
        *ends,
    ]


@lru_cache(maxsize=4)
def adapter_map(shape: ModelShape) -> Sequence[Entry]:
    """Maps the tensors of the model's LoRA adapter, which `weight_map` leaves out. Without one, it is empty."""
    return [entry for layer in range(shape.layers) for entry in _layer_entries(adapter_parameters(shape), layer)]


def full_map(shape: ModelShape) -> Sequence[Entry]:
    """Returns the entries of all the model's parameters: its weights, and then its adapter if it has one."""
    return [*weight_map(shape), *adapter_map(shape)]


def trained_map(shape: ModelShape) -> Sequence[Entry]:
    """Returns the entries that have a gradient. With LoRA, those are the adapter's and any value head's."""
    own = [entry for entry in weight_map(shape) if not shape.lora or entry.key.startswith("value_head.")]
    return [*own, *adapter_map(shape)]


def _layer_entries(parameters: Iterable[Parameter], layer: int) -> Iterator[Entry]:
    for _, names, sources, partition_dim, groups, expert in parameters:
        named = {f"model.layers.{layer}.{name}": size for name, size in sources.items()}
        yield Entry(tuple(names.split(" | ")), named, partition_dim, groups, layer, in_layer=True, expert=expert)


def hf_shapes(shape: ModelShape) -> dict[str, tuple[int, ...]]:
    """Returns the name and shape of every tensor in a Hugging Face checkpoint of this model."""
    return {name: size for entry in weight_map(shape) for name, size in entry.sources.items()}


def adapter_shapes(shape: ModelShape) -> dict[str, tuple[int, ...]]:
    return {name: size for entry in adapter_map(shape) for name, size in entry.sources.items()}


def as_stored(tensors: Iterable[tuple[str, Tensor]]) -> dict[str, Tensor]:
    """Returns views under the names that the files use. In memory, transformers stacks and fuses the experts."""
    stored = {}
    for name, tensor in tensors:
        experts, _, kind = name.rpartition(".")
        if not experts.endswith(".experts"):
            stored[name] = tensor
            continue
        parts = kind.removesuffix("_proj").split("_")
        for number, expert in enumerate(tensor):
            for part, view in zip(parts, expert.chunk(len(parts)), strict=True):
                stored[f"{experts}.{number}.{part}_proj.weight"] = view
    return stored


@lru_cache(maxsize=4)
def parameter_count(shape: ModelShape) -> int:
    return sum(map(math.prod, hf_shapes(shape).values()))
