"""Gathers one step's metrics over micro-batches, updates and ranks."""

import math
import statistics
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from megatron_dgpo.algorithm.head.stats import HeadStats
from megatron_dgpo.algorithm.losses import kl_penalty
from megatron_dgpo.models.batching.microbatch import MicroBatch
from megatron_dgpo.runtime.world import World
from megatron_dgpo.samples import Group, scored
from megatron_dgpo.training.monitoring.token_credit import TokenCredit


class StepMetrics:
    def __init__(self, world: World, counts_tokens: bool) -> None:
        """Starts the step's timer. Of the ranks that see the same tokens, only one may set `counts_tokens`."""
        self.world, self.counts_tokens = world, counts_tokens
        self.started = time.perf_counter()
        self.seconds: dict[str, float] = {}
        self.token_credit: TokenCredit | None = None
        self.grad_norms: list[float] = []
        self.pending: list[dict[str, Tensor]] = []  # these stay on the device until the update ends
        self.applied: list[dict[str, float]] = []
        self.total: Counter[str] = Counter()

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        if self.world.device.type == "cuda":
            torch.cuda.synchronize()
        self.seconds[phase] = self.seconds.get(phase, 0) + time.perf_counter() - start

    @torch.no_grad()
    def add(self, batch: MicroBatch, stats: HeadStats, *, loss: Tensor, weight: Tensor, clipped: Tensor) -> None:
        if not self.counts_tokens or not len(weight):
            return
        if self.token_credit:
            self.token_credit.add(batch, stats, weight)
        summed = {
            "loss": loss,
            "tokens": torch.ones_like(weight),
            "hellinger": stats.hellinger,
            "entropy": stats.entropy,
            "divergence": stats.divergence,
            "reverse_kl": stats.reverse_kl,
            "forward_kl": stats.forward_kl,
            "k3": kl_penalty(stats.logprob, stats.ref_logprob),
            "excess": weight - 1,  # weights are near 1, so their own squares would round a small spread away
            "excess_squared": (weight - 1).square(),
            "clipped": clipped,
        }
        if (gap := batch.logprob_gap()) is not None:
            summed |= {"gap": gap, "gap_tokens": summed["tokens"]}
        sums = {name: value.sum(dtype=torch.float64) for name, value in summed.items()}
        self.pending.append(sums | {"min": weight.min(), "max": weight.max()})

    def end_update(self, grad_norm: float) -> None:
        """Adds the update's sums to the step's. A skipped update trained on nothing, so it is left out."""
        self.grad_norms.append(grad_norm)
        if self.token_credit:
            self.token_credit.sums.end_update(applied=math.isfinite(grad_norm))
        if math.isfinite(grad_norm):
            self.applied += [{name: value.item() for name, value in batch.items()} for batch in self.pending]
        self.pending = []

    def summary(self, groups: Sequence[Group], rewards: Sequence[Sequence[float]]) -> dict[str, float]:
        """Returns the step's metrics, with NaN where all updates were skipped. Every rank must call it."""
        shares = self.world.collect(self.applied)
        self.total = total = self.world.broadcast(_combined([batch for share in shares for batch in share]))
        gap = {"rollout/logprob_gap": total["gap"] / total["gap_tokens"]} if total["gap_tokens"] else {}
        norms = [norm for norm in self.grad_norms if math.isfinite(norm)]
        updates, tokens = len(norms) or math.nan, total["tokens"] or math.nan
        excess = total["excess"] / tokens
        variance = np.maximum(total["excess_squared"] / tokens - excess**2, 0).item()
        samples = [sample for group in groups for sample in group]
        lengths = [len(sample.response_ids) for sample in samples]
        flat = [reward for group in rewards for reward in group if not math.isnan(reward)]
        return {
            "loss": total["loss"] / updates,
            "grad_norm": sum(norms) / updates,
            "reward/mean": _mean(flat),
            "reward/std": statistics.pstdev(flat) if flat else math.nan,
            "reward/equal_groups": _mean([len({one.reward for one in group}) == 1 for group in scored(list(groups))]),
            "hellinger/mean": total["hellinger"] / tokens,
            "divergence/mean": total["divergence"] / tokens,
            "kl/k3": total["k3"] / tokens,
            "entropy/mean": total["entropy"] / tokens,
            "weight/min": total["min"],
            "weight/max": total["max"],
            "weight/mean": 1 + excess,
            "weight/std": math.sqrt(variance),
            "weight/ess": (1 + excess) ** 2 / ((1 + excess) ** 2 + variance or math.nan),
            "clip/fraction": total["clipped"] / tokens,
            "response/length_mean": _mean(lengths),
            "response/length_max": max(lengths, default=math.nan),
            "response/truncated": _mean([sample.truncated for sample in samples]),
            **gap,
            "updates/skipped": len(self.grad_norms) - len(norms),
            **{f"time/{phase}": seconds for phase, seconds in self.seconds.items()},
            "time/step": time.perf_counter() - self.started,
        }

    def token_mean(self, statistic: str) -> float:
        """Returns the mean over the step's trained tokens on all ranks. Call it after `summary`."""
        return self.total[statistic] / (self.total["tokens"] or math.nan)


def _mean(values: Sequence[float]) -> float:
    return float(np.mean(values)) if values else math.nan


def _combined(batches: Sequence[dict[str, float]]) -> Counter[str]:
    total: Counter[str] = Counter()
    for batch in batches:
        total.update(batch)
    for name, extreme in (("min", min), ("max", max)):
        total[name] = extreme((batch[name] for batch in batches), default=math.nan)  # type: ignore[assignment]
    return total
