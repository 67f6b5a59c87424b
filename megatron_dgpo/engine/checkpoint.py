"""The policy's fp32 weights and Adam's moments as a Megatron distributed checkpoint, and the reference's identity."""

import hashlib
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from megatron.core.dist_checkpointing import ShardedTensor
from megatron.core.dist_checkpointing.strategies.torch import (
    MCoreLoadPlanner,
    MCoreSavePlanner,
    mcore_to_pyt_state_dict,
)

from megatron_dgpo.engine.pieces import pieces
from megatron_dgpo.engine.policy import Policy
from megatron_dgpo.engine.reference import Reference
from megatron_dgpo.engine.weights import locate
from megatron_dgpo.launch.world import World
from megatron_dgpo.model_files.megatron_export import label_for_megatron


def _policy_pieces(policy: Policy) -> list[ShardedTensor]:
    found: list[ShardedTensor] = []
    for entry, _, parameter in locate(policy.model, policy.shape, policy.groups):
        if parameter is not None and (owned := policy.owned_state(parameter)):
            start, tensors = owned
            for name, flat in tensors.items():
                prefix = "" if name == "master" else f"optimizer.state.{name}."
                found += pieces(
                    entry, parameter.shape, flat.detach(), start, policy.shape.layers, policy.groups, prefix
                )
    return found


def _by_key(found: list[ShardedTensor]) -> dict[str, list[ShardedTensor]]:
    grouped = defaultdict(list)
    for piece in found:
        grouped[piece.key].append(piece)
    return grouped


def snapshot(policy: Policy) -> list[ShardedTensor]:
    """A host copy of this rank's share, which training can no longer change."""
    mine = [piece for piece in _policy_pieces(policy) if piece.replica_id == 0]
    return [replace(piece, data=piece.data.to("cpu", copy=True)) for piece in mine]


def write_snapshot(mine: list[ShardedTensor], folder: Path, group: dist.ProcessGroup) -> None:
    """Collective over `group`, and safe in a thread.

    Megatron's own `save` would use the default group, which training is using; this is its format and its planner.
    """
    dcp.save(
        mcore_to_pyt_state_dict(_by_key(mine), False),
        storage_writer=dcp.FileSystemWriter(folder, per_thread_copy_ahead=0),  # nothing is on a device
        planner=MCoreSavePlanner(flatten_state_dict=False, flatten_sharded_tensors=False),
        process_group=group,
    )
    if group.rank() == 0:
        label_for_megatron(folder)


def load_policy(policy: Policy, folder: Path, updates: int) -> None:
    """Each rank reads its own pieces alone. Planning together would leave rank 0 NCCL buffers for every other."""
    planner = MCoreLoadPlanner(flatten_state_dict=False, flatten_sharded_tensors=False)
    targets = mcore_to_pyt_state_dict(_by_key(_policy_pieces(policy)), True)
    dcp.load(targets, storage_reader=dcp.FileSystemReader(folder), planner=planner, no_dist=True)
    policy.adopt_loaded_state(updates)


def fingerprint(reference: Reference, world: World) -> str:
    """Depends on every weight and its place, but not on the layout or the files that the weights came from."""
    sums: Counter[str] = Counter()
    for entry, _, parameter in locate(reference.model, reference.shape, reference.groups):
        if parameter is not None and reference.groups.data.rank() == 0:
            for piece in pieces(
                entry, parameter.shape, parameter.view(-1), 0, reference.shape.layers, reference.groups
            ):
                if piece.replica_id == 0:
                    sums[f"{piece.key} {entry.layer}"] += _checksum(piece, entry.in_layer)
    total: Counter[str] = Counter()
    for share in world.gather(sums):
        total.update(share)
    return hashlib.sha256(repr(sorted((key, value % 2**64) for key, value in total.items())).encode()).hexdigest()


def _checksum(piece: ShardedTensor, stacked: bool) -> int:
    """The sum of bit patterns, each times an odd number for its row and one for its column, modulo 2^64."""
    first_row, first_column = (*piece.global_offset[stacked:], 0)[:2]
    matrix = piece.data.view(piece.local_shape[stacked], -1)
    rows, columns = (
        2 * torch.arange(first, first + count, device=matrix.device) + 1
        for first, count in zip((first_row, first_column), matrix.shape, strict=True)
    )
    row_sums = [(block.float().view(torch.int32) * columns).sum(1) for block in matrix.split(1024)]
    return int((torch.cat(row_sums) * rows).sum())
