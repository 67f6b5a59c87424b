"""Measures how evenly and how quickly 8,192 long-tailed responses are divided among ranks and packed.

    python benchmarks/planning.py

Lengths are log-normal with a median of 2,500 tokens, and cut at 22,528. The costs are Qwen2.5-32B's, at TP4 x PP2.
The bound is the mean load, or the costliest response if that is more. The time is that of the slowest rank, each of
which divides all the responses and packs its own part. The baseline assigns responses round-robin.
"""

import random
import statistics
import time

from megatron_dgpo.models.batching.packing import pack_evenly, share_out
from megatron_dgpo.models.files.shape import ModelShape

SHAPE = ModelShape(64, 5120, 27648, 40, 8, 128, 152064, 131072, 1e-5, 1e6, None, True, False, False)
BUDGET, TENSOR, PIPELINE, SEEDS = 24576, 4, 2, 5


def measure(seed: int, ranks: int) -> tuple[float, ...]:
    rng = random.Random(seed)
    lengths = [min(22528, 150 + round(rng.lognormvariate(7.8, 1))) for _ in range(8192)]
    start = time.perf_counter()
    costs = [SHAPE.forward_flops(length, length - 150) for length in lengths]
    shares = share_out(costs, ranks)
    sharing, packing, padding = time.perf_counter() - start, 0.0, 0
    for share in shares:
        start, mine = time.perf_counter(), [lengths[index] for index in share]
        batches = pack_evenly(mine, [costs[index] for index in share], BUDGET, PIPELINE)
        packing = max(packing, time.perf_counter() - start)
        padding += sum(-sum(mine[index] for index in batch) % TENSOR for batch in batches)
    bound, slowest = max(sum(costs) / ranks, max(costs)), max(sum(costs[index] for index in share) for share in shares)
    round_robin = max(sum(costs[rank::ranks]) for rank in range(ranks))
    return 100 * padding / sum(lengths), 100 * (slowest / bound - 1), 100 * (round_robin / bound - 1), sharing + packing


def main() -> None:
    print(f"Medians (and worst) of {SEEDS} seeds")
    print(
        "| Ranks | Padding, % | Slowest rank over the bound, % | The same, round-robin | Seconds |\n" + "|---" * 5 + "|"
    )
    for ranks in (8, 16, 32, 64):
        columns = zip(*(measure(seed, ranks) for seed in range(SEEDS)), strict=True)
        print(f"| {ranks} | " + " | ".join(f"{statistics.median(c):.2g} ({max(c):.2g})" for c in columns) + " |")


if __name__ == "__main__":
    main()
