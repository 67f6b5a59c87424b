"""Trajectories with tokens that were only read, against the float64 oracle. PPO's are in test_ppo.py."""

import random
from collections import Counter

import pytest
import torch
from support import oracle
from support.ranks import rows, write_rows
from support.scenario import OBJECTIVE, random_rollouts, replay_settings, with_masks
from support.spy import spy_on_each

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.training.job import prepare_job

VARIANTS = {
    "{}": {},
    "{name: dapo, importance_cap: 1.1}": {
        "token_mean": True,
        "high": 1.28,
        "dual": 10,
        "importance_cap": 1.1,
        "weight": lambda entropy: 1,
    },
}


def _credit_sums(part, tokens, token_mean):
    sums = Counter()
    for row, advantage in zip(part, oracle.advantages(part), strict=True):
        ids, sign = oracle.sampled(row), "positive" if advantage > 0 else "negative"
        uniform = abs(float(advantage)) / (sum(map(len, tokens)) if token_mean else len(ids) * len(part))
        for t, weight in enumerate((tokens[tuple(ids)]["weight"] * torch.ones(len(ids))).tolist()):
            for place in (10 * t // len(ids), f"token {ids[t]}"):
                for name, value in {"count": 1, "credit": uniform * weight, "uniform": uniform}.items():
                    sums[place, sign, name] += value
    return sums


@pytest.mark.parametrize("layout", ["{tensor: 2, pipeline: 2}", "{context: 2}"])
def test_every_gradient_of_a_first_and_of_a_clipped_update(tmp_path, layout):
    rollouts, rng = with_masks(random_rollouts()), random.Random(1)
    settings = replay_settings(tmp_path, rollouts)
    old, reference = oracle.load(tmp_path / "policy"), oracle.load(tmp_path / "reference")
    for row in rollouts:
        exact = (oracle.response_logits(old, row) / OBJECTIVE["temperature"]).log_softmax(-1)
        own = iter(exact[range(len(exact)), oracle.sampled(row)].tolist())
        mask = row.get("response_mask", [1] * len(exact))
        row["logprobs"] = [next(own) + rng.gauss(0, 0.2) if x else -50 for x in mask]
    write_rows(tmp_path / "rollouts.jsonl", rollouts)
    each = [[f"parallel={layout}", f"algorithm={own}", f"output_dir={tmp_path}/{n}"] for n, own in enumerate(VARIANTS)]
    for n, (updates, variant) in enumerate(zip(spy_on_each(settings, each), VARIANTS.values(), strict=True)):
        sums = Counter()
        policies = old, oracle.load(tmp_path / "policy", updates[0]["weights"])
        for policy, part, found in zip(policies, (rollouts[:6], rollouts[6:]), updates, strict=True):
            expected = oracle.update(policy, old, reference, part, **OBJECTIVE, **variant)
            oracle.assert_gradients(found, expected)
            assert found["tokens"].keys() == expected["tokens"].keys()  # the head saw no other token
            sums.update(_credit_sums(part, expected["tokens"], variant.get("token_mean")))
        assert any(one["clipped"].any() for one in expected["tokens"].values())

        (row,) = rows(tmp_path / f"{n}/credit_sums.jsonl")
        cells = [*enumerate(row["positions"]), *((f"token {one['id']}", one) for one in row["tokens"])]
        for place, cell in cells:
            for sign in ("positive", "negative"):
                assert cell[sign] == pytest.approx({name: sums[place, sign, name] for name in cell[sign]}, rel=1e-3)
        most = max(range(101), key=lambda x: sum(sums[f"token {x}", sign, "credit"] for sign in row["positions"][0]))
        assert f"token {most}" in dict(cells)
        assert [one["advantage"] > 0 for one in rows(tmp_path / f"{n}/credit.jsonl")] == [True, False] * 2


@pytest.mark.parametrize(
    ("mask", "message"),
    [([1], "each of the 2 response"), ([1, 2], "a 0 or a 1"), ("11", "a 0 or a 1"), ([0, 0], "nothing to train on")],
)
def test_a_bad_mask_is_refused_with_its_line(tmp_path, mask, message):
    rollouts = random_rollouts()
    rollouts[4] |= {"response_ids": [5, 6], "response_mask": mask}
    with pytest.raises(DgpoError, match=f"line 5: response_mask.*{message}"):
        prepare_job(make_config(replay_settings(tmp_path, rollouts)))
