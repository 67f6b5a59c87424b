"""Saves and loads the fp32 main parameters and Adam's moments as a Megatron distributed checkpoint."""

import hashlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from megatron_dgpo.checkpoints.manifest import Written
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.index import read_index, write_index
from megatron_dgpo.models.files.shards import Box, Shard, Slice, read_slices, shard_name, write_shard
from megatron_dgpo.models.files.weight_map import weight_map
from megatron_dgpo.models.mcore.ema_reference import EmaReference
from megatron_dgpo.models.mcore.pieces import is_replica, pieces
from megatron_dgpo.models.mcore.reference import Reference
from megatron_dgpo.models.mcore.trainable import TrainableModel
from megatron_dgpo.models.mcore.weights import locate
from megatron_dgpo.runtime.mailbox import gather_via_store
from megatron_dgpo.runtime.world import World
from megatron_dgpo.runtime.writing import check_claim


def _owned_pieces(saved: TrainableModel | EmaReference, replicas: bool) -> Iterator[Slice]:
    for entry, _, parameter in locate(saved.model, saved.shape, saved.pg):
        if parameter is None or (is_replica(entry, saved.pg) and not replicas):
            continue
        if owned := saved.owned_state(parameter):
            start, tensors = owned
            for name, flat in tensors.items():
                prefix = saved.prefix + ("" if name == "master" else f"optimizer.state.{name}.")
                yield from pieces(entry, parameter.shape, flat.detach(), start, saved.shape, saved.pg, prefix)


def snapshot(*saved: TrainableModel | EmaReference) -> list[Slice]:
    """Copies this rank's part of the state to the CPU, where training can no longer change it."""
    return [(box, data.to("cpu", copy=True)) for one in saved for box, data in _owned_pieces(one, replicas=False)]


def write_snapshot(local: list[Slice], folder: Path, world: World) -> list[Written]:
    """Writes this rank's shard. Every rank must call it, and may do so in a thread, since it uses no process group.

    Rank 0 waits for all ranks, writes the index, and returns the shards or raises the first failure. The other ranks
    return an empty list as soon as they have reported.
    """
    name = shard_name(world.rank)
    report: Shard | str
    try:
        check_claim(folder)
        folder.mkdir(parents=True, exist_ok=True)
        report = write_shard(folder / name, local)
    except Exception as error:  # Rank 0 is waiting for a report, whatever the error is.
        report = f"rank {world.rank} could not write {name}: {str(error) or type(error).__name__}"
    try:
        reports = gather_via_store(world, f"dgpo/written/{folder.name}", Shard | str, report)
    except TimeoutError as missing:
        raise DgpoError(f"rank {missing} has not finished writing within parallel.timeout_minutes") from None
    if failures := [one for one in reports if isinstance(one, str)]:
        raise DgpoError(failures[0])
    shards = [one for one in reports if isinstance(one, Shard)]
    if world.rank == 0:
        check_claim(folder)
        write_index(folder, shards)
    return [shard.file for shard in shards]


def load_state(saved: TrainableModel | EmaReference, folder: Path, updates: int) -> None:
    """Loads a model's state. Each rank reads only its own pieces."""
    read_slices(folder, read_index(folder), _owned_pieces(saved, replicas=True))
    saved.adopt_loaded_state(updates)


def fingerprint(frozen: Reference | TrainableModel, world: World) -> str:
    """Hashes all of a model's weights except its adapter. The parallel layout and the file format do not matter."""
    sums: Counter[str] = Counter()
    for entry, _, parameter in locate(frozen.model, frozen.shape, frozen.pg, weight_map(frozen.shape)):
        if parameter is not None and frozen.pg.copies(parameter).rank() == 0 and not is_replica(entry, frozen.pg):
            name = " ".join(map(str, [entry.key, entry.layer, *entry.place[1:]]))
            for box, data in pieces(entry, parameter.shape, parameter.view(-1), 0, frozen.shape, frozen.pg):
                sums[name] += _checksum(box, data, len(entry.place))
    total: Counter[str] = Counter()
    for share in world.gather(sums):
        total.update(share)
    return hashlib.sha256(repr(sorted((key, value % 2**64) for key, value in total.items())).encode()).hexdigest()


def _checksum(box: Box, data: Tensor, stacked: int) -> int:
    """Sums the elements' bit patterns modulo 2^64, each multiplied by odd numbers for its row and its column."""
    first_row, first_column = (*box.corner[stacked:], 0)[:2]
    matrix = data.view(box.size[stacked], -1)
    rows, columns = (
        2 * torch.arange(first, first + count, device=matrix.device) + 1
        for first, count in zip((first_row, first_column), matrix.shape, strict=True)
    )
    row_sums = [(block.float().view(torch.int32) * columns).sum(1) for block in matrix.split(1024)]
    return int((torch.cat(row_sums) * rows).sum())
