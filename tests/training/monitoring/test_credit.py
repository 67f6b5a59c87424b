"""What a run records and prints about its credit. tests/training/test_masks.py checks the sums against the oracle."""

import math
from types import SimpleNamespace

import numpy as np
import torch

from megatron_dgpo.models.batching.microbatch import BatchLayout, make_microbatch
from megatron_dgpo.samples import Sample, Score, WeightedSample
from megatron_dgpo.training.monitoring.credit_sums import CreditSums
from megatron_dgpo.training.monitoring.progress import ProgressLines
from megatron_dgpo.training.monitoring.token_credit import best_and_worst


def sample(*response):
    return Sample(np.array([0], np.int32), np.array(response, np.int32), Score(0))


def test_the_best_and_the_worst_responses_are_picked():
    def picked(rewards, count):
        groups = [[sample(10 * n + m) for m in range(len(group))] for n, group in enumerate(rewards)]
        return [one.response_ids[0] for one in best_and_worst(groups, rewards, count)]

    assert picked([[0, 1, -1], [1, 0, 0], [1, 1, 1]], 3) == [10, 11, 1]
    assert picked([[1, 1]], 4) == picked([[0, 1]], 0) == []
    assert picked([[0], [1], [-1]], 4) == [10, 20, 0]  # as in PPO


def test_the_sums_leave_out_a_skipped_update_and_tokens_without_an_advantage():
    members = [WeightedSample(sample(1, 2), -2, 0.25), WeightedSample(sample(3), 0, 0.5)]
    batch, sums = make_microbatch([[one] for one in members], BatchLayout(0, 1, 1, torch.device("cpu"))), CreditSums(4)
    for weight, applied in (([math.nan, 1, 1], False), ([1.5, 0.5, 1], True)):
        sums.add(batch, torch.tensor(weight))
        sums.end_update(applied)
    (row,) = sums.rows(SimpleNamespace(rank=0, size=1), None)
    assert {one["text"]: one["negative"]["credit"] for one in row["tokens"]} == {"1": 0.75, "2": 0.25}
    assert sum(part[sign]["count"] for part in row["positions"] for sign in part) == 2


def test_the_step_line_tells_dgpo_from_grpo(capsys):
    metrics = {"reward/mean": 0.5, "reward/accuracy": 0.75, "response/length_mean": 12345.6, "time/step": 1}
    lines = ProgressLines(2, 60)
    for step, spread in ((1, 0.0), (2, 0.000412)):
        lines.step(step, metrics | {"grad_norm": 1, "entropy/mean": 1, "weight/std": spread})
    lines.close()
    grpo, dgpo = (" ".join(line.split()) for line in capsys.readouterr().out.splitlines())
    assert "accuracy 75.0% length 12345.6 " in grpo and "weight/std 0 " in grpo and "weight/std 0.000412 " in dgpo
