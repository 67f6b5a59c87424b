"""A response that the reward declines trains nothing, and changes nothing for the others."""

import math

import pytest
import torch
from support.checkpoints import read_tensors
from support.marks import repeat
from support.ranks import rows, write_rows
from support.runs import log_all, train, untimed
from support.scenario import random_rollouts, replay_settings

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.rollout.selection import Selection
from megatron_dgpo.samples import Sample, Score

PENALTY = "reward.overlong_buffer=18", "rollout.max_response_tokens=20"


@pytest.mark.parametrize(
    "objective",
    [
        ["algorithm.name=ppo"],
        ["algorithm={name: dapo, kl_coef: 0.5}"],
        repeat(["algorithm.name=dgpo", "parallel.data=2"]),
        repeat(["algorithm.name=dr_grpo"]),
        repeat(["algorithm.name=rloo"]),
    ],
    ids=lambda overrides: overrides[0],
)
def test_a_replay_gives_the_weights_of_one_that_never_had_the_declined_responses(tmp_path, objective):
    """Step 1 has a group with one response left, one with two, and an update with none. Step 2 has none at all."""
    rollouts = random_rollouts(steps=2, groups=6)
    for number, row in enumerate(rollouts):
        if number in (0, 2, 4) or row["group"] in (2, 3) or row["step"] == 2:
            row["reward"] = None
    settings, without = replay_settings(tmp_path, rollouts), tmp_path / "without"
    kept = write_rows(tmp_path / "kept.jsonl", [row for row in rollouts if row["reward"] is not None])
    assert train(settings, *objective, *PENALTY, prepare=log_all) == 0
    other_run = f"output_dir={without}", f"rollout.replay_path={kept}", "train.steps=1"
    assert train(settings, *objective, *PENALTY, *other_run) == 0

    for model in ("hf", "critic")[: 2 if "ppo" in objective[0] else 1]:
        torch.testing.assert_close(
            read_tensors(tmp_path / "run" / model), read_tensors(without / model), rtol=0, atol=0
        )
    first, second = untimed(tmp_path / "run", but="reward/accuracy")
    assert first == untimed(without, but="reward/accuracy")[0] | {"reward/unscored": 9} and first["grad_norm"] > 0
    assert (second["reward/unscored"], second["reward/mean"], second["loss"]) == (18, None, None)
    assert "step 2: reward.function declined every response" in (tmp_path / "log").read_text()


def test_a_live_run_keeps_the_neighbours_reward_and_records_the_declined_response_as_null(tiny_model, tmp_path):
    (tmp_path / "r.py").write_text(
        "def some(completions, trainer_state, **kwargs): return [1.0 if trainer_state.global_step else None, None]"
    )
    settings = {
        "output_dir": str(tmp_path / "run"),
        "model": {"path": str(tiny_model)},
        "data": {"train": str(write_rows(tmp_path / "d.jsonl", [{"prompt": "p"}]))},
        "algorithm": {"name": "ppo"},
        "reward": {"function": f"{tmp_path}/r.py:some", "workers": 1},
        "rollout": {"group_size": 2, "max_response_tokens": 4, "record": True},
        "train": {"steps": 2, "prompts_per_step": 1},
        "checkpoint": {"every": 1},  # The first checkpoint is saved before the optimizer has ever stepped.
    }
    assert train(settings) == 0
    assert [row["reward/mean"] for row in rows(tmp_path / "run/metrics.jsonl")] == [None, 1]
    assert [row["reward"] for row in rows(tmp_path / "run/rollouts.jsonl")] == [None, None, 1, None]


@pytest.mark.parametrize(
    ("rewards", "kept"),
    [([1, math.nan, 0], True), ([1, math.nan, 1], False), ([1, math.nan], False), ([math.nan, math.nan], False)],
)
def test_dynamic_sampling_sees_only_the_scored_responses(rewards, kept):
    settings = {"output_dir": "-", "model": {"path": "-"}, "data": {"train": "-"}}
    selection = Selection(make_config(settings, ["rollout.dynamic_sampling=true"]))
    assert selection.keeps([Sample([0], [0], Score(reward)) for reward in rewards]) is kept
