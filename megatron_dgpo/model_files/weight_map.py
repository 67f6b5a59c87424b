"""The one map between Hugging Face tensors and Megatron parameters. Loading, export and rollout refresh all read it."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from megatron_dgpo.model_files.families import layer_parameters
from megatron_dgpo.model_files.shape import CriticShape, ModelShape


@dataclass(frozen=True)
class Entry:
    """One Megatron parameter and the Hugging Face tensors that make it."""

    names: tuple[str, ...]
    """Its name under the torch-native layer spec, then under Transformer Engine's where that differs."""
    sources: Mapping[str, tuple[int, ...]]
    """Hugging Face names and shapes, in the order in which they are fused."""
    split: int | None = None
    """The dimension that tensor parallelism cuts in each source; None if every rank holds the whole."""
    groups: int | None = None
    """Fused sources alternate in this many groups over all ranks. None is one group a rank."""
    layer: int = 0
    """The pipeline stage that holds this layer holds the parameter."""
    in_layer: bool = False
    """`names` are relative to the layer, which each stage numbers from 0."""
    copy: bool = False
    """A second copy of tensors that another entry exports: the last stage's share of a tied embedding."""
    expert: int | None = None
    """Only the expert-parallel rank that holds this expert has it, and puts its own number for it into `names`."""

    @property
    def place(self) -> tuple[int, ...]:
        """Checkpoints stack the layers, and within them the experts."""
        return (self.layer,) * self.in_layer + (() if self.expert is None else (self.expert,))

    def stack(self, shape: ModelShape) -> tuple[int, ...]:
        return (shape.layers, shape.experts.count if shape.experts else 0)[: len(self.place)]

    @property
    def key(self) -> str:
        """Its name in Megatron's checkpoints, which follow Transformer Engine's."""
        name = "embedding.word_embeddings.weight" if self.copy else self.names[-1]
        if self.expert is not None:
            name = name.replace("experts.", "experts.experts.").format("")
        return f"decoder.layers.{name}" if self.in_layer else name

    @property
    def whole_shape(self) -> tuple[int, ...]:
        """On one rank, with no vocabulary padding."""
        shapes = list(self.sources.values())
        return (sum(shape[0] for shape in shapes), *shapes[0][1:])

    def runs(self) -> Iterator[tuple[str, range, int]]:
        """The rows of that whole parameter, in order: (source, some of its rows, the row where they start)."""
        groups, start = self.groups or 1, 0
        for group in range(groups):
            for name, shape in self.sources.items():
                count = shape[0] // groups
                yield name, range(group * count, (group + 1) * count), start
                start += count

    def shard(self, read: Callable[[str], Any], rank: int, ranks: int, rows: int) -> Tensor:
        """Rank's parameter, with `rows` rows. `read(name)` is indexed like a tensor, and only for this rank's slice."""
        parts = []
        for name, shape in self.sources.items():
            index = [slice(None)] * len(shape)
            if self.split is not None:
                # A lone source is cut by the parameter's rows, which for the vocabulary include padding.
                size = rows if self.split == 0 and len(self.sources) == 1 else shape[self.split] // ranks
                index[self.split] = slice(*(min(n * size, shape[self.split]) for n in (rank, rank + 1)))
            empty = index[0].start == shape[0]
            parts.append(torch.zeros(0, *shape[1:]) if empty else read(name)[tuple(index)])
        if len(parts) > 1:
            groups = (self.groups or ranks) // ranks
            return torch.cat([part.unflatten(0, (groups, -1)) for part in parts], dim=1).flatten(0, 1)
        padding = rows - len(parts[0])
        return torch.cat([parts[0], parts[0].new_zeros(padding, *parts[0].shape[1:])]) if padding else parts[0]

    def unshard(self, shards: Sequence[Tensor]) -> dict[str, Tensor]:
        """The inverse: whole Hugging Face tensors, in new memory, from every rank's parameter."""
        whole = shards[0].clone() if self.split is None else torch.cat(list(shards), dim=self.split)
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
    ends = [Entry(("output_layer.weight",), head, split=0, layer=last, copy=shape.tied)]
    if isinstance(shape, CriticShape):
        sizes: dict[str, tuple[int, ...]] = {"weight": (1, shape.width), "bias": (1,)}
        ends = [Entry((f"value_head.{name}",), {f"score.{name}": size}, layer=last) for name, size in sizes.items()]
    return [
        Entry(("embedding.word_embeddings.weight",), embedding, split=0),
        *(entry for layer in range(shape.layers) for entry in _layer_entries(shape, layer)),
        Entry(("decoder.final_layernorm.weight",), {"model.norm.weight": (shape.width,)}, layer=last),
        *ends,
    ]


def _layer_entries(shape: ModelShape, layer: int) -> Iterator[Entry]:
    for _, names, sources, split, groups, expert in layer_parameters(shape):
        named = {f"model.layers.{layer}.{name}": size for name, size in sources.items()}
        yield Entry(tuple(names.split(" | ")), named, split, groups, layer, in_layer=True, expert=expert)


def hf_shapes(shape: ModelShape) -> dict[str, tuple[int, ...]]:
    """Every tensor that a checkpoint of this shape holds."""
    return {name: size for entry in weight_map(shape) for name, size in entry.sources.items()}


def as_stored(tensors: Iterable[tuple[str, Tensor]]) -> dict[str, Tensor]:
    """Views, under the names in the files. In memory, transformers stacks a layer's experts and fuses gate with up."""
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
