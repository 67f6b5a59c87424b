"""Distillation, SFT, the exact KL penalty and the entropy bonus, against a dense float64 oracle."""

import math

import pytest
import torch
from support import oracle
from support.checkpoints import make_checkpoint
from support.ranks import rows
from support.scenario import OBJECTIVE, random_rollouts, replay_settings, with_masks
from support.spy import spy_on_each

from megatron_dgpo.algorithm.head import tiles

EXPERTS = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32, "tie_word_embeddings": False}
# The policy has 101 rows. These teachers need other shards than it does, and the first is wider and deeper.
TEACHERS = {
    "larger": {"vocab_size": 131, "hidden_size": 96, "num_hidden_layers": 4, "tie_word_embeddings": False},
    "smaller": {"vocab_size": 77, "family": "qwen3_moe", "head_dim": 8} | EXPERTS,
}
# Each has its settings, its teacher, and the coefficient of each statistic in a token's loss.
LOSSES = [
    ("{name: distill}", "larger", {"reverse_kl": 1}),
    ("{name: distill, exact_divergence: forward_kl, entropy_coef: 0.2}", "smaller", {"forward_kl": 1, "entropy": -0.2}),
    ("{kl_coef: 0.5, kl_estimator: exact, entropy_coef: 0.3}", "larger", {"reverse_kl": 0.5, "entropy": -0.3}),
    ("{kl_coef: 2, kl_estimator: exact, exact_divergence: hellinger}", "smaller", {"hellinger": 2}),
    ("{name: sft}", "larger", {"logprob": -1}),
]


def expected_update(policy, teacher, part, algorithm, terms):
    """This is a step's first update, where the ratio is 1. Settings without a name are DGPO's."""
    loss, is_dgpo, seen = 0, "name" not in algorithm, []
    for row, advantage in zip(part, oracle.advantages(part), strict=True):
        logits = oracle.response_logits(policy, row), oracle.response_logits(teacher, row)
        temperature = 1 if "sft" in algorithm else OBJECTIVE["temperature"]
        stats = oracle.whole_stats(*logits, torch.tensor(oracle.sampled(row)), temperature)
        token_loss = sum(coefficient * stats[name] for name, coefficient in terms.items())
        if is_dgpo:
            score = stats["hellinger"] * (stats["entropy"] / math.log(101)) ** OBJECTIVE["kappa"]
            weight = len(score) * (score.detach() / OBJECTIVE["tau"]).softmax(0)
            token_loss = token_loss - advantage * weight * (stats["logprob"] - stats["logprob"].detach()).exp()
        count = len(token_loss) * len(part) if is_dgpo else sum(len(oracle.sampled(one)) for one in part)
        loss, seen = loss + token_loss.sum() / count, [*seen, stats[next(iter(terms))].detach()]
    names, parameters = zip(*policy.named_parameters(), strict=True)
    gradients = dict(zip(names, torch.autograd.grad(loss, parameters), strict=True))
    return {"loss": loss.item(), "gradients": gradients, "first_term": torch.cat(seen).mean().item()}


def _small_tiles():
    tiles.TILE_SHAPES.update(cpu=(7, 32), cuda=(64, 64))
    tiles.KEPT_BYTES.update(cpu=3000, cuda=3000)


@pytest.mark.parametrize("layout", ["{}", "{tensor: 2, pipeline: 2}", "{context: 2}"])
def test_every_gradient_with_unequal_vocabularies_and_masks(tmp_path, layout):
    check_losses(tmp_path, LOSSES, [f"parallel={layout}"])


def check_losses(tmp_path, losses, overrides, tolerance=1e-4):
    rollouts = with_masks(random_rollouts(vocab_size=77))
    rollouts[0]["response_ids"][-1] = 99  # the smaller teacher has no such row
    for row in rollouts[3:6]:  # equal rewards give no advantage, but these responses must still be trained on
        row["reward"] = 1
    settings, policy = replay_settings(tmp_path, rollouts), oracle.load(tmp_path / "policy")
    settings["train"]["prompts_per_update"] = 4
    teachers = {name: oracle.load(make_checkpoint(tmp_path / name, seed=1, **x)) for name, x in TEACHERS.items()}
    each = [
        [
            *overrides,
            f"algorithm={own}",
            f"model.reference_path={tmp_path / name}",
            f"output_dir={tmp_path}/{n}",
        ]
        for n, (own, name, _) in enumerate(losses)
    ]
    for n, ((found,), (own, name, terms)) in enumerate(
        zip(spy_on_each(settings, each, _small_tiles), losses, strict=True)
    ):
        expected, (metrics,) = (
            expected_update(policy, teachers[name], rollouts, own, terms),
            rows(tmp_path / f"{n}/metrics.jsonl"),
        )
        oracle.assert_gradients(found, expected, tolerance)
        assert metrics["loss"] == pytest.approx(expected["loss"], rel=tolerance)
        first_term = None if "sft" in own else pytest.approx(expected["first_term"], rel=tolerance)
        assert metrics.get("kl/exact") == first_term
