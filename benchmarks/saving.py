"""Measures how long rank 0 takes to plan saving and loading a checkpoint of Qwen2.5-32B at TP4 x PP2.

    python benchmarks/saving.py [--ranks 128 256 512] [--baseline-up-to 128]

Each pipeline stage is built on the meta device with the 32B recipe's settings, and its real gradient buckets give every
rank's pieces. No tensor is written or read. Saving is all that rank 0 does with the other ranks' reports: decoding,
checking the cover, and writing the index to disk. The baseline is `create_global_plan` of Megatron's planner alone, on
the same pieces. Loading is reading that index and finding the stored pieces that rank 0 needs;
the baseline is unpickling and Megatron's `create_local_plan`.
"""

import argparse
import os
import random
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

os.environ["CUDA_VISIBLE_DEVICES"] = ""

import megatron_dgpo.runtime.setup  # noqa: F401

# isort: split
import torch
import torch.distributed as dist
from megatron.core.dist_checkpointing import ShardedTensor
from megatron.core.dist_checkpointing.strategies.torch import (
    MCoreLoadPlanner,
    MCoreSavePlanner,
    mcore_to_pyt_state_dict,
)
from torch.distributed.checkpoint import FileSystemReader
from torch.testing._internal.distributed.fake_pg import FakeStore

from megatron_dgpo.checkpoints.manifest import Written
from megatron_dgpo.config.loading import load_config
from megatron_dgpo.models.files.index import INDEX, read_index, write_index
from megatron_dgpo.models.files.shape import ModelShape
from megatron_dgpo.models.files.shards import Block, Shard, plan_reads, shard_name
from megatron_dgpo.models.mcore import cpu, policy, trainable
from megatron_dgpo.models.mcore.pieces import is_replica, pieces
from megatron_dgpo.models.mcore.process_groups import init_process_groups
from megatron_dgpo.models.mcore.weights import locate
from megatron_dgpo.runtime.mailbox import Mailbox

SHAPE = ModelShape(64, 5120, 27648, 40, 8, 128, 152064, 131072, 1e-5, 1e6, None, True, False, False)
RECIPE = Path(__file__).parents[1] / "examples/dgpo_32b.yaml"
CONFIG = load_config(RECIPE, ["parallel={tensor: 4, pipeline: 2}", "train.recompute=full"])
PREFIXES = ("", "optimizer.state.exp_avg.", "optimizer.state.exp_avg_sq.")
META, REPEATS = torch.device("meta"), 3


def build_without_weights() -> None:
    cpu._CPU = META
    cpu._for_megatron("type", lambda _, x: f"torch.cuda.{torch.empty(0, dtype=x.dtype, device='cpu').type()[6:]}")
    trainable.load_weights = lambda *_: None
    real_group = dist.new_group
    dist.new_group = lambda ranks=None, **_: real_group(ranks)  # A gloo process group would wait for its ranks.


def every_ranks_pieces(ranks: int) -> Iterator[list[Any]]:
    stages = CONFIG.parallel.pipeline
    for stage in range(stages):
        dist.init_process_group("fake", store=FakeStore(), rank=stage * ranks // stages, world_size=ranks)
        with init_process_groups(CONFIG.parallel, META, 0) as pg, META:
            built = policy.Policy(SimpleNamespace(shape=SHAPE, in_bfloat16=True), CONFIG, pg)
            entries = {parameter: entry for entry, _, parameter in locate(built.model, SHAPE, pg)}
            shares = [list(owned_ranges(built, rank, pg.data.size())) for rank in range(pg.data.size())]
            real = {
                id(x): (own[0], len(own[1]["master"]))
                for x in built.model.parameters()
                if (own := built.owned_state(x))
            }
            assert {id(x): (start, count) for x, start, count in shares[0]} == real
        dist.destroy_process_group()
        for share in shares:
            flats = [(x, start, torch.empty(count, device=META)) for x, start, count in share]
            for tensor_rank in range(CONFIG.parallel.tensor):
                place = SimpleNamespace(tensor=SimpleNamespace(rank=lambda rank=tensor_rank: rank))
                yield [
                    piece
                    for x, start, flat in flats
                    for prefix in PREFIXES
                    for piece in pieces(entries[x], x.shape, flat, start, SHAPE, place, prefix)
                    if not is_replica(entries[x], place)
                ]


def owned_ranges(built: policy.Policy, rank: int, ranks: int) -> Iterator[tuple[torch.Tensor, int, int]]:
    """Yields (parameter, first element, count). A data-parallel rank owns an equal part of every bucket."""
    for buffer in (buffer for chunk in built.ddp for buffer in chunk.buffers):
        for parameter, (start, stop, number) in buffer.param_index_map.items():
            bucket = buffer.buckets[number]
            size = bucket.grad_data.numel() // ranks
            low, high = max(start, bucket.offset + rank * size), min(stop, bucket.offset + (rank + 1) * size)
            if low < high:
                yield parameter, low - start, high - low


MAILBOX = Mailbox(dist.HashStore(), "reports", Shard, reads_here=True)


def report(rank: int, mine: list[Any]) -> bytes:
    """Returns what the rank would send to rank 0. The checksums are arbitrary numbers of the right size."""
    name, offset, blocks = shard_name(rank), 0, []
    for box, data in mine:
        blocks.append(Block(box, data.dtype, name, offset, data.nbytes, random.getrandbits(32)))
        offset += data.nbytes
    return MAILBOX.encode(Shard(Written(name, offset, 0), blocks))


def index_reports(reports: list[bytes], folder: Path) -> None:
    write_index(folder, list(map(MAILBOX.decode, reports)))


def plan_load(mine: list[Any], folder: Path) -> None:
    plan_reads(folder, read_index(folder), mine)


def for_megatron(mine: list[Any]) -> dict[str, Any]:
    grouped = defaultdict(list)
    for box, data in mine:
        grouped[box.key].append(ShardedTensor(box.key, data, data.dtype, box.size, box.whole, box.corner, None))
    return mcore_to_pyt_state_dict(grouped, False)


def megatron_saving(shares: list[list[Any]]) -> float:
    planner, plans = MCoreSavePlanner(flatten_state_dict=False, flatten_sharded_tensors=False), []
    for mine in shares:
        planner.set_up_planner(for_megatron(mine), is_coordinator=True)
        plans.append(planner.create_local_plan())
    return seconds(planner.create_global_plan, plans)


def megatron_loading(mine: list[Any], folder: Path) -> None:
    planner = MCoreLoadPlanner(flatten_state_dict=False, flatten_sharded_tensors=False)
    planner.set_up_planner(for_megatron(mine), FileSystemReader(folder).read_metadata())
    planner.create_local_plan()


def seconds(function: Callable[..., object], *arguments: object) -> float:
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def repeated(function: Callable[..., object], *arguments: object) -> list[float]:
    return [seconds(function, *arguments) for _ in range(REPEATS)]


def spread(times: list[float]) -> str:
    return f"{statistics.median(times):.2f} ({min(times):.2f} to {max(times):.2f})"


def measure(ranks: int, baseline: bool) -> list[str]:
    shares = list(every_ranks_pieces(ranks))
    reports = [report(rank, mine) for rank, mine in enumerate(shares)]
    dist.init_process_group("fake", store=FakeStore(), rank=0, world_size=ranks)  # Megatron needs a rank.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ours = repeated(index_reports, reports, folder)
        theirs = megatron_saving(shares) if baseline else None
        row = [
            f"{ranks} | {sum(map(len, shares)):,}",
            spread(ours),
            f"{theirs:.1f} | {theirs / statistics.median(ours):.0f}" if theirs else "not run | ",
            spread(repeated(plan_load, shares[0], folder)),
            spread(repeated(megatron_loading, shares[0], folder)),
            f"{(folder / INDEX).stat().st_size / 1e6:.1f}",
        ]
    dist.destroy_process_group()
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--ranks", type=int, nargs="+", default=[128, 256, 512])
    parser.add_argument("--baseline-up-to", type=int, default=128, metavar="RANKS", help="it takes minutes at 512")
    args = parser.parse_args()
    if any(ranks < 8 or ranks % 8 for ranks in args.ranks):
        parser.error("--ranks must be multiples of 8, for TP4 x PP2")
    build_without_weights()
    print(f"CPU seconds: medians (and ranges) of {REPEATS}, but Megatron's saving runs once")
    print("| Ranks | Pieces | Saving | Megatron's | Ratio | Loading | Megatron's | Index, MB |\n" + "|---" * 8 + "|")
    for ranks in args.ranks:
        print(f"| {' | '.join(measure(ranks, ranks <= args.baseline_up_to))} |", flush=True)


if __name__ == "__main__":
    main()
