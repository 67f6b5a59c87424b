"""The resume and refresh oracles, through Transformer Engine's layers and optimizer."""

from functools import partial

import pytest
import torch
from models.mcore.test_parity import BF16, DP, PP, QWEN3, RECOMPUTE, TP, UNTIED
from rollout.engines.vllm_suite.jobs import errors, policies, small_job
from support.checkpoints import read_tensors
from support.marks import repeat
from support.oracle import relative_error
from support.ranks import rows
from support.runs import assert_same_run, train, untimed
from support.scenario import random_rollouts, replay_settings
from support.spy import spy_on
from support.te.watch import assert_fused, entered, watch

pytestmark = pytest.mark.te

TE, TORCH = "model.layer_spec=transformer_engine", "model.layer_spec=torch"


def train_fused(folder, settings, *overrides):
    assert train(settings, TE, *overrides, prepare=partial(watch, folder)) == 0
    assert_fused(entered(folder))


def test_two_and_two_steps_equal_four(tmp_path):
    """FusedAdam counts its steps for each group, unlike torch's Adam, and that count must come back too."""
    settings = replay_settings(tmp_path, random_rollouts(steps=4, groups=2))
    train_fused(tmp_path, settings, BF16, DP, f"output_dir={tmp_path}/whole")
    train_fused(tmp_path, settings, BF16, DP, "train.steps=2")
    train_fused(tmp_path, settings, BF16, DP)
    assert_same_run(tmp_path / "whole", tmp_path / "run")


def _with_torchs_adam(job):
    """As on a node without Transformer Engine. Where it is installed, Megatron takes FusedAdam for any layers."""
    from megatron.core import optimizer
    from megatron.core.optimizer import distrib_optimizer

    from megatron_dgpo.models.mcore.policy import Policy

    def step(self, lr, real=Policy.step):
        assert type(self.adams[0]) is torch.optim.AdamW and self.model.config.transformer_impl == "local"
        return real(self, lr)

    optimizer.USING_PYTORCH_OPTIMIZER, distrib_optimizer.Adam, Policy.step = True, torch.optim.AdamW, step


def test_each_step_at_another_layout_or_layer_spec(tmp_path):
    settings = replay_settings(tmp_path, random_rollouts(steps=4, groups=2), **(QWEN3 | UNTIED))
    settings["train"]["lr"] = 3e-4
    assert train(settings, TORCH, f"output_dir={tmp_path}/whole", prepare=_with_torchs_adam) == 0
    train_fused(tmp_path, settings, "train.steps=1", TP, PP)
    train_fused(tmp_path, settings, "train.steps=2", DP)
    assert train(settings, TORCH, "train.steps=3", PP, prepare=_with_torchs_adam) == 0
    train_fused(tmp_path, settings, "train.steps=4", TP)
    expected = read_tensors(tmp_path / "whole/hf")
    for name, value in read_tensors(tmp_path / "run/hf").items():
        assert relative_error(value, expected[name].double()) < 1e-5, name
    for got, want in zip(untimed(tmp_path / "run"), untimed(tmp_path / "whole"), strict=True):
        assert got == pytest.approx(want, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    ("tied", "layout"), [pytest.param(True, [TP, PP, RECOMPUTE], id="tied"), repeat(False, [DP], id="untied")]
)
def test_the_engine_matches_the_trainer_after_large_updates(tmp_path, tied, layout, record_property):
    settings = small_job(tmp_path, "transformers", tied)
    unshared = "train={steps: 3, share_prompts: false}"  # shared prompts would bypass its fused attention
    models = policies(settings, spy_on(settings, [TE, *layout, unshared], partial(watch, tmp_path)))
    assert_fused(entered(tmp_path))
    recorded = rows(tmp_path / "run/rollouts.jsonl")
    for step in (1, 2, 3):
        sampled = [row for row in recorded if row["step"] == step]
        worst = torch.cat([errors(models[step - 1], row) for row in sampled]).max().item()
        record_property("worst", worst)
        assert worst < 1e-4
        assert step == 1 or torch.cat([errors(models[step - 2], row) for row in sampled]).mean() > 0.1
    assert max(row["rollout/logprob_gap"] for row in rows(tmp_path / "run/metrics.jsonl")) < 1e-4
