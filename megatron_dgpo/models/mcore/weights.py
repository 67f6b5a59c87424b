"""Moves weights between Hugging Face tensors and this rank's Megatron parameters, using the weight map."""

from collections.abc import Callable, Iterator, Sequence

import torch
import torch.distributed as dist
from torch import Tensor, nn

from megatron_dgpo.models.files.folder import ModelFolder
from megatron_dgpo.models.files.shape import ModelShape
from megatron_dgpo.models.files.weight_map import Entry, full_map
from megatron_dgpo.models.mcore.process_groups import ProcessGroups
from megatron_dgpo.runtime.heartbeat import HEARTBEAT


def locate(
    model: nn.Module, shape: ModelShape, pg: ProcessGroups, entries: Sequence[Entry] | None = None
) -> list[tuple[Entry, int, nn.Parameter | None]]:
    """Returns each entry, with its pipeline rank and, if this rank holds it, its parameter.

    By default the entries are those of the whole model with its adapter, and they must cover every parameter.
    """
    counts = shape.stage_layers(pg.stages)
    places = [
        (*divmod(stage, pg.pipeline.size()), index) for stage, count in enumerate(counts) for index in range(count)
    ]
    unclaimed = dict(model.named_parameters())
    located = []
    for entry in full_map(shape) if entries is None else entries:
        if entry.copy and len(counts) == 1:
            continue
        chunk, stage, index = places[entry.layer]
        parameter = None
        holder, number = _expert_place(entry, shape, pg)
        if (stage, holder) == (pg.pipeline.rank(), pg.expert.rank()):
            prefix = f"{chunk}.decoder.layers.{index}." if entry.in_layer else f"{chunk}."
            names = [prefix + name.format(number) for name in entry.names]
            parameter = next((unclaimed.pop(name) for name in names if name in unclaimed), None)
            if parameter is None:
                raise RuntimeError(f"the model has no parameter {names[0]}")
        located.append((entry, stage, parameter))
    if unclaimed and entries is None:
        raise RuntimeError(f"the weight map would leave these parameters unloaded: {', '.join(unclaimed)}")
    return located


def _expert_place(entry: Entry, shape: ModelShape, pg: ProcessGroups) -> tuple[int, int]:
    """Returns an expert's expert-parallel rank and local index. For any other parameter it returns this rank."""
    if entry.expert is None or shape.experts is None:
        return pg.expert.rank(), 0
    return divmod(entry.expert, shape.experts.count // pg.expert.size())


def read_shards(
    model: nn.Module, folder: ModelFolder, pg: ProcessGroups, entries: Sequence[Entry] | None = None
) -> Iterator[tuple[nn.Parameter, Tensor]]:
    """Yields each of this rank's parameters with its value, on the CPU and in the checkpoint's dtype."""
    for entry, _, parameter in locate(model, folder.shape, pg, entries):
        if parameter is not None:
            HEARTBEAT.beat()
            shard = entry.shard(folder.read, pg.tensor.rank(), pg.tensor.size(), len(parameter))
            yield parameter, shard.reshape(parameter.shape)  # copy_ alone would broadcast a wrong shape.


@torch.no_grad()
def load_weights(model: nn.Module, folder: ModelFolder, pg: ProcessGroups) -> None:
    for name, tensor in (*model.named_parameters(), *model.named_buffers()):
        if tensor.device != pg.device:  # The copy below would succeed, but the first forward pass would fail.
            raise RuntimeError(f"{name} is on {tensor.device}, and its model is on {pg.device}")
    for parameter, shard in read_shards(model, folder, pg):
        parameter.copy_(shard)


def stream_weights(
    model: nn.Module,
    shape: ModelShape,
    pg: ProcessGroups,
    value: Callable[[nn.Parameter], Tensor] = Tensor.detach,
    entries: Sequence[Entry] | None = None,
) -> Iterator[tuple[str, Tensor]]:
    """Yields whole Hugging Face tensors on every rank, one parameter at a time. Every rank must read to the end."""
    located = locate(model, shape, pg, entries)
    dtype = value(next(parameter for *_, parameter in located if parameter is not None)).dtype
    for entry, stage, parameter in located:
        if entry.copy:
            continue
        HEARTBEAT.beat()
        if parameter is None:
            tensors = {name: torch.empty(size, dtype=dtype, device=pg.device) for name, size in entry.sources.items()}
        else:
            tensors = entry.unshard(_gather(value(parameter), entry, pg.tensor))
        for name, tensor in tensors.items():
            if entry.expert is not None and pg.expert.size() > 1 and stage == pg.pipeline.rank():
                dist.broadcast(tensor, group=pg.expert, group_src=_expert_place(entry, shape, pg)[0])
            if pg.pipeline.size() > 1:
                dist.broadcast(tensor, group=pg.pipeline, group_src=stage)
            yield name, tensor


def _gather(shard: Tensor, entry: Entry, group: dist.ProcessGroup) -> list[Tensor]:
    if entry.partition_dim is None or group.size() == 1:
        return [shard]
    shards = [torch.empty_like(shard) for _ in range(group.size())]
    dist.all_gather(shards, shard, group=group)
    return shards
