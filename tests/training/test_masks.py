"""Trajectories with tokens that were only read, against the float64 oracle. PPO's are in test_ppo.py."""

import random

import pytest
from support import oracle
from support.ranks import write_rows
from support.scenario import OBJECTIVE, random_rollouts, replay_settings, with_masks
from support.spy import spy_on_each

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.job import prepare_job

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
    for updates, variant in zip(spy_on_each(settings, each), VARIANTS.values(), strict=True):
        policies = old, oracle.load(tmp_path / "policy", updates[0]["weights"])
        for policy, part, found in zip(policies, (rollouts[:6], rollouts[6:]), updates, strict=True):
            expected = oracle.update(policy, old, reference, part, **OBJECTIVE, **variant)
            oracle.assert_gradients(found, expected)
            assert found["tokens"].keys() == expected["tokens"].keys()  # the head saw no other token
        assert any(one["clipped"].any() for one in expected["tokens"].values())


@pytest.mark.parametrize(
    ("mask", "message"),
    [([1], "each of the 2 response"), ([1, 2], "a 0 or a 1"), ("11", "a 0 or a 1"), ([0, 0], "nothing to train on")],
)
def test_a_bad_mask_is_refused_with_its_line(tmp_path, mask, message):
    rollouts = random_rollouts()
    rollouts[4] |= {"response_ids": [5, 6], "response_mask": mask}
    with pytest.raises(DgpoError, match=f"line 5: response_mask.*{message}"):
        prepare_job(make_config(replay_settings(tmp_path, rollouts)))
