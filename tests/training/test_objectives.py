"""The newer objectives through the real trainer, against their papers' formulas in float64."""

import random
from functools import cache, partial

import pytest
import torch
from support import oracle
from support.marks import layout_sets
from support.ranks import rows, write_rows
from support.scenario import OBJECTIVE, random_rollouts, replay_settings
from support.spy import spy_on_each

LIMIT = 24


def ppo_term(rho, a, low=0.2, high=0.2):
    return torch.minimum(rho * a, rho.clamp(1 - low, 1 + high) * a)


def gspo(r, low=3e-4, high=4e-4):
    return ppo_term((r.logprob - r.old).mean().exp(), r.normalised, low, high) / r.responses


def gspo_token(r):
    s = (r.logprob - r.old).mean().exp().detach() * r.logprob.exp() / r.logprob.exp().detach()
    return ppo_term(s, r.normalised * r.dgpo, 3e-4, 4e-4).mean() / r.responses


def cispo(r, cap=5, w=1):
    return (r.rho.detach().clamp(max=cap) * r.normalised * w * r.logprob).sum() / r.tokens


def corrected(weight):
    return lambda r: (weight(r.old - r.sampled) * ppo_term(r.rho, r.normalised * r.dgpo)).mean() / r.responses


def top_fifth(r):
    chosen = r.entropy >= r.entropy.quantile(0.8)
    return ppo_term(r.rho, r.normalised)[chosen].mean() / r.responses


def between(x, low, high):
    return x * ((low <= x) & (x <= high))


# Each response's term of the objective.
VARIANTS = {
    "gspo": ("{name: gspo}", gspo),
    "gspo-wide": ("{name: gspo, clip_low: 0.1, clip_high: 0.15}", lambda r: gspo(r, 0.1, 0.15)),
    "dgpo-on-gspo": ("{name: gspo, credit: divergence}", gspo_token),
    "cispo": ("{name: cispo}", cispo),
    "dgpo-on-cispo": ("{name: cispo, credit: divergence, clip_high: 0.2}", lambda r: cispo(r, 1.2, r.dgpo)),
    "dr_grpo": ("{name: dr_grpo}", lambda r: ppo_term(r.rho, r.reward - r.group.mean()).sum() / r.responses / LIMIT),
    "dgpo-on-rloo": (
        "{name: rloo, credit: divergence}",
        lambda r: ppo_term(r.rho, r.dgpo * (r.reward - (r.group.sum() - r.reward) / 2)).sum() / r.responses,
    ),
    "top-entropy": ("{credit: top_entropy}", top_fifth),
    "masked": (
        "{importance_cap: 1.2, importance_floor: 0.8, importance_mode: mask}",
        corrected(lambda log: between(log.exp(), 0.8, 1.2)),
    ),
    "sequence": (
        "{importance_cap: 1.5, importance_level: sequence}",
        corrected(lambda log: log.sum().exp().clamp(max=1.5)),
    ),
    "masked-geometric": (
        "{importance_cap: 1.08, importance_level: geometric, importance_mode: mask}",
        corrected(lambda log: between(log.mean().exp(), 0, 1.08)),
    ),
}


class Response:
    def __init__(self, row, update, policy, old, reference):
        targets, temperature = torch.tensor(row["response_ids"]), OBJECTIVE["temperature"]
        theirs = oracle.response_logits(reference, row).detach()
        self.logprob, self.entropy, d = oracle.dense_stats(
            oracle.response_logits(policy, row), theirs, targets, temperature
        )
        self.old = oracle.dense_stats(oracle.response_logits(old, row), theirs, targets, temperature)[0].detach()
        self.rho, self.sampled = (self.logprob - self.old).exp(), torch.tensor(row["logprobs"], dtype=torch.float64)
        gate = (self.entropy / torch.tensor(101.0, dtype=torch.float64).log()) ** OBJECTIVE["kappa"]
        self.dgpo = len(targets) * (d * gate / OBJECTIVE["tau"]).softmax(0)
        self.group = torch.tensor(
            [one["reward"] for one in update if one["group"] == row["group"]], dtype=torch.float64
        )
        self.reward, self.responses = row["reward"], len(update)
        self.normalised = (self.reward - self.group.mean()) / (self.group.std() + 1e-6)
        self.tokens = sum(len(one["response_ids"]) for one in update)


SETS, CASES = layout_sets(VARIANTS, sharded=("dgpo-on-gspo", "dgpo-on-cispo", "top-entropy", "masked-geometric"))


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return cache(partial(run_set, tmp_path_factory))


def run_set(tmp_path_factory, key):
    folder, rng, rollouts = tmp_path_factory.mktemp("objectives"), random.Random(2), random_rollouts()
    settings = replay_settings(folder, rollouts)
    policy = oracle.load(folder / "policy")
    for row in rollouts:
        exact = (oracle.response_logits(policy, row) / OBJECTIVE["temperature"]).log_softmax(-1)
        row["logprobs"] = [exact[n, token].item() + rng.gauss(0, 0.2) for n, token in enumerate(row["response_ids"])]
    write_rows(folder / "rollouts.jsonl", rollouts)
    layout, names = SETS[key]
    shared = [f"parallel={layout}", f"rollout.max_response_tokens={LIMIT}", "train.lr=6e-3"]
    each = [[*shared, f"algorithm={VARIANTS[name][0]}", f"output_dir={folder / name}"] for name in names]
    return folder, rollouts, dict(zip(names, spy_on_each(settings, each), strict=True))


@pytest.mark.parametrize(("key", "name"), CASES)
def test_every_gradient_of_a_first_and_of_a_clipped_update(runs, key, name):
    folder, rollouts, updates = runs(key)
    old, reference = oracle.load(folder / "policy"), oracle.load(folder / "reference")
    policies = old, oracle.load(folder / "policy", updates[name][0]["weights"])
    for policy, update, found in zip(policies, (rollouts[:6], rollouts[6:]), updates[name], strict=True):
        loss = -sum(VARIANTS[name][1](Response(row, update, policy, old, reference)) for row in update)
        names, parameters = zip(*policy.named_parameters(), strict=True)
        oracle.assert_gradients(
            found, {"gradients": dict(zip(names, torch.autograd.grad(loss, parameters), strict=True))}
        )
    assert 0 < rows(folder / name / "metrics.jsonl")[0]["clip/fraction"] < 0.5
