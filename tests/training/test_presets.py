"""Every preset and ablation through the real trainer, against the dense float64 oracle."""

import random
from functools import cache, partial

import pytest
import torch
from support import ROOT, oracle
from support.marks import layout_sets
from support.ranks import on_ranks, rows, write_rows
from support.runs import assert_same_run, train
from support.scenario import OBJECTIVE, random_rollouts, replay_settings
from support.spy import spy_on_each

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.training.guards import Guards
from megatron_dgpo.training.job import prepare_job

EXAMPLES = ROOT / "examples"
DAPO = {"token_mean": True, "high": 1.28, "dual": 10}


def top_fifth(entropy):
    chosen = (entropy >= entropy.quantile(0.8)).double()
    return chosen / chosen.mean()


VARIANTS = {
    "grpo": ("{name: grpo, kl_coef: 0.05}", {"weight": torch.ones_like, "beta": 0.05}),
    "dapo": ("{name: dapo}", DAPO | {"weight": torch.ones_like}),
    "fipo": ("{name: fipo}", DAPO | {"fipo": (1, 1.2, 10)}),
    "fipo-7b": ("{name: fipo, fipo: {bounds: [0.8, 1.2], safety_ratio: 3}}", DAPO | {"fipo": (0.8, 1.2, 3)}),
    "dgpo-on-dapo": ("{name: dapo, credit: divergence}", DAPO),
    "no-gate": ("{kappa: 0}", {"kappa": 0}),
    "reverse-kl": ("{divergence: reverse_kl, tau: 1}", {"reverse_kl": True, "tau": 1}),
    "raw-entropy": ("{entropy_norm: none}", {"raw_entropy": True}),
    "own-rule": (f"{{credit: '{EXAMPLES}/own_credit.py:forking_tokens'}}", {"weight": top_fifth}),
}


SETS, CASES = layout_sets(VARIANTS, sharded=("grpo", "fipo", "reverse-kl", "own-rule"))


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return cache(partial(run_set, tmp_path_factory))


def run_set(tmp_path_factory, key):
    """The engine's log-probabilities stand in for the old ones, so the test can put ratios beyond every clip."""
    folder, rng = tmp_path_factory.mktemp("presets"), random.Random(1)
    rollouts = [row | {"reward": 1.0} if row["group"] == 3 else row for row in random_rollouts(groups=6)]
    settings = replay_settings(folder, rollouts)
    policy = oracle.load(folder / "policy")
    for row in rollouts:
        exact = (oracle.response_logits(policy, row) / OBJECTIVE["temperature"]).log_softmax(-1)
        shifts = rng.choices([0.02, -0.03, 0.23, -0.5, 1.5], [8, 8, 2, 5, 1], k=len(exact))
        for place in range(min(row["group"] % 3, len(exact))):
            shifts[place] = 2.6  # none, one or two tokens beyond the dual clip
        row["logprobs"] = [exact[n, token].item() - shifts[n] for n, token in enumerate(row["response_ids"])]
    write_rows(folder / "rollouts.jsonl", rollouts)
    layout, names = SETS[key]
    shared = [f"parallel={layout}", "algorithm.old_logprobs=engine", "train.prompts_per_update=6"]
    each = [[*shared, f"algorithm={VARIANTS[name][0]}", f"output_dir={folder / name}"] for name in names]
    return folder, rollouts, dict(zip(names, spy_on_each(settings, each), strict=True))


@pytest.mark.parametrize(("key", "name"), CASES)
def test_every_gradient_and_the_metrics(runs, key, name):
    folder, rollouts, updates = runs(key)
    policy, reference = oracle.load(folder / "policy"), oracle.load(folder / "reference")
    expected = oracle.update(policy, policy, reference, rollouts, engine_is_old=True, **OBJECTIVE | VARIANTS[name][1])
    oracle.assert_gradients(updates[name][0], expected)
    assert {0, 1, 2} <= {min(2, int(tokens["dual"].sum())) for tokens in expected["tokens"].values()}

    trained = [expected["tokens"][response] for response in updates[name][0]["tokens"]]
    assert len(trained) == (18 if name == "grpo" else 15)  # only a KL penalty gives a flat group a gradient
    weights, (metrics,) = torch.cat([tokens["weight"] for tokens in trained]), rows(folder / name / "metrics.jsonl")
    assert metrics["loss"] == pytest.approx(expected["loss"], rel=1e-4)
    assert metrics["weight/std"] == pytest.approx(weights.std(correction=0).item(), rel=1e-3, abs=1e-6)
    assert (metrics["hellinger/mean"] is None) == (name in ("dapo", "fipo", "fipo-7b"))
    for row in rows(folder / name / "credit.jsonl"):
        tokens = expected["tokens"][tuple(map(int, row["tokens"]))]
        assert row["weight"] == pytest.approx(tokens["weight"].tolist(), rel=1e-3, abs=1e-5)
        assert row["entropy"] == pytest.approx(tokens["entropy"].tolist(), rel=1e-3, abs=1e-5)


def _sharded_reverse_kl(world, tensors):
    from megatron_dgpo.algorithm.head import tiles
    from megatron_dgpo.algorithm.head.stats import head_stats

    tiles.TILE_SHAPES["cpu"] = (5, 7)
    hidden, weight, ref_hidden, ref_weight, targets = tensors
    mine = slice(20 * world.rank, 20 * world.rank + 20)
    options = {"vocab_size": 37, "group": torch.distributed.group.WORLD, "with_kl": True}
    return head_stats(hidden, weight[mine], (ref_hidden, ref_weight[mine]), targets, **options)


def test_reverse_kl_stays_exact_where_the_reference_rules_tokens_out():
    generator = torch.Generator().manual_seed(0)
    hidden, weight, ref_hidden, ref_weight = (torch.randn(rows, 8, generator=generator) for rows in (11, 60, 11, 60))
    ref_hidden, targets = ref_hidden * 50, torch.arange(11) * 3
    log_p, log_q = (
        (x.double() @ w[:37].double().T).log_softmax(-1) for x, w in ((hidden, weight), (ref_hidden, ref_weight))
    )
    expected = (log_p.exp() * (log_p - log_q)).sum(-1)
    assert expected.max() > 200
    for stats in on_ranks(3, _sharded_reverse_kl, (hidden, weight, ref_hidden, ref_weight, targets)):
        torch.testing.assert_close(stats.divergence.double(), expected, rtol=1e-5, atol=1e-4)
        torch.testing.assert_close(stats.ref_logprob.double(), log_q[range(11), targets], rtol=1e-5, atol=1e-4)


def test_a_preset_that_needs_no_reference_opens_none(tmp_path):
    settings = replay_settings(tmp_path, random_rollouts())
    assert (
        prepare_job(make_config(settings, ["algorithm.name=fipo", "model.reference_path=./absent"])).reference is None
    )


def test_an_adapted_tau_and_a_scheduled_kappa_survive_a_resume(tmp_path):
    settings = replay_settings(tmp_path, random_rollouts(steps=4, groups=2))
    steered = "algorithm={target_weight_std: 0.05, kappa: 0, kappa_final: 1.5, schedule_steps: 4}"
    assert train(settings, steered, f"output_dir={tmp_path}/whole") == 0
    assert train(settings, steered, "train.steps=2") == train(settings, steered) == 0
    assert_same_run(tmp_path / "run", tmp_path / "whole")
    metrics = rows(tmp_path / "run/metrics.jsonl")
    assert [row["kappa"] for row in metrics] == [0, 0.5, 1, 1.5]
    assert metrics[0]["tau"] == 0.1 < metrics[1]["tau"] < metrics[2]["tau"]
    assert metrics[3]["weight/std"] < metrics[0]["weight/std"] / 3


@pytest.mark.parametrize(("body", "message"), [("1.0", "one weight for each token"), ("r.absent", "AttributeError")])
def test_a_bad_credit_rule_is_refused_before_any_model_is_opened(tmp_path, body, message):
    (tmp_path / "c.py").write_text(f"def f(r): return {body}")
    settings = {"output_dir": tmp_path / "run", "model": {"path": "./absent"}, "data": {"train": "-"}}
    with pytest.raises(DgpoError, match=message):
        prepare_job(make_config(settings, [f"algorithm.credit={tmp_path}/c.py:f"]))


@pytest.mark.parametrize(
    ("name", "spreads", "warned"),
    [("dgpo", [0.001] * 30, 1), ("dgpo", [0.001] * 15 + [0.1] + [0.001] * 15, 0), ("dapo", [0] * 30, 0)],
)
def test_uniform_credit_is_warned_about_once(name, spreads, warned):
    said, settings = (
        [],
        {"output_dir": "-", "model": {"path": "-"}, "data": {"train": "-"}, "algorithm": {"name": name}},
    )
    guards = Guards(make_config(settings), said.append)
    for step, spread in enumerate(spreads, 1):
        guards.check_credit(step, {"weight/std": spread, "tau": 0.5})
    assert len(said) == warned and all("lower algorithm.tau" in text for text in said)
