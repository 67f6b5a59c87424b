"""A new algorithm is one short file, own_objective.py, and one preset. Nothing else in the package changes."""

import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import oracle, spy
from support.ranks import rows
from support.scenario import OBJECTIVE, random_rollouts, replay_settings

from megatron_dgpo.config.presets import PRESETS, AlgorithmSpec

OWN = f"{Path(__file__).with_name('own_objective.py')}:Regression"
PRESET = AlgorithmSpec("uniform", "sequence_mean", objective=OWN, uses_reference=True, uses_groups=False)
_CONFIGURE = """
import pickle, sys
from megatron_dgpo.config.presets import PRESETS
PRESETS["regression"], settings, overrides = pickle.load(sys.stdin.buffer)
from megatron_dgpo.config.loading import make_config
pickle.dump(make_config(settings, ["algorithm.name=regression", *overrides]), sys.stdout.buffer)
assert "torch" not in sys.modules
"""


def configure(settings, overrides):
    """The choices of `algorithm.name` are fixed on import, so a new process adds the preset before that."""
    given = pickle.dumps((PRESET, settings, overrides))
    done = subprocess.run([sys.executable, "-c", _CONFIGURE], input=given, capture_output=True)
    if done.returncode:
        raise ValueError(done.stderr.decode())
    return pickle.loads(done.stdout)


def add_preset():
    PRESETS["regression"] = PRESET


@pytest.mark.parametrize("layout", ["{}", "{tensor: 2, pipeline: 2}"], ids=["one-rank", "tp2-pp2"])
def test_its_gradient_through_the_real_trainer(tmp_path, monkeypatch, layout):
    rewards = [1.0, -1.0, 0.25, 0.0, 1.0, -0.5] + [-1.0] * 6  # the second update has nothing to train on
    rollouts = [row | {"reward": r} for row, r in zip(random_rollouts(groups=12, size=1), rewards, strict=True)]
    monkeypatch.setitem(PRESETS, "regression", PRESET)
    monkeypatch.setattr(spy, "make_config", configure)
    overrides = [f"parallel={layout}", "train.prompts_per_update=6", "rollout.group_size=1"]
    first, second = spy.spy_on(replay_settings(tmp_path, rollouts), overrides, add_preset)

    policy, reference = oracle.load(tmp_path / "policy"), oracle.load(tmp_path / "reference")

    def logprob(model, row):
        exact = (oracle.response_logits(model, row) / OBJECTIVE["temperature"]).log_softmax(-1)
        return exact[range(len(exact)), row["response_ids"]]

    good = [row for row in rollouts if row["reward"] > 0]
    errors = [logprob(policy, row) - logprob(reference, row).detach() - (row["reward"] + 0.5) for row in good]
    loss = sum(error.square().mean() for error in errors) / 6
    names, parameters = zip(*policy.named_parameters(), strict=True)
    oracle.assert_gradients(first, {"gradients": dict(zip(names, torch.autograd.grad(loss, parameters), strict=True))})
    assert set(first["tokens"]) == {tuple(row["response_ids"]) for row in good}
    assert second["grad_norm"] == 0
    assert rows(tmp_path / "run/metrics.jsonl")[0]["loss"] == pytest.approx(loss.item() / 2, rel=1e-4)


def test_a_setting_cannot_give_it_a_critic_that_it_would_not_train():
    settings = {"output_dir": "-", "model": {"path": "-"}, "data": {"train": "-"}}
    with pytest.raises(ValueError, match="cannot add or remove a critic"):
        configure(settings, ["algorithm.advantage=critic"])
