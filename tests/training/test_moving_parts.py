"""The moving reference, the dithered masters and the learning rate's decay."""

import pytest
import torch
import transformers
from support import oracle
from support.checkpoints import read_tensors
from support.ranks import on_ranks
from support.scenario import OBJECTIVE, random_rollouts, replay_settings
from support.spy import spy_on_each

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.models.files.folder import open_model
from megatron_dgpo.training.job import prepare_job


def test_the_distance_is_to_the_reset_or_averaged_reference(tmp_path):
    rollouts = random_rollouts(steps=3, groups=2)
    ways = {"reference_decay": 0.75, "reference_reset_every": 2}
    layout = "parallel={tensor: 2, data: 2}"
    each = [[f"algorithm.{key}={value}", layout, f"output_dir={tmp_path / key}"] for key, value in ways.items()]
    averaged, reset = spy_on_each(replay_settings(tmp_path, rollouts), each)
    first = dict(oracle.load(tmp_path / "reference").named_parameters())
    after = [one["weights"] for one in averaged]
    average = {k: 0.75 * (0.75 * x.detach() + 0.25 * after[0][k]) + 0.25 * after[1][k] for k, x in first.items()}
    for updates, step, weights in ((averaged, 3, average), (reset, 2, None), (reset, 3, reset[1]["weights"])):
        policy, reference = (
            oracle.load(tmp_path / "policy", updates[step - 2]["weights"]),
            oracle.load(tmp_path / "reference", weights),
        )
        expected = oracle.update(
            policy, policy, reference, [row for row in rollouts if row["step"] == step], **OBJECTIVE
        )
        oracle.assert_gradients(updates[step - 1], expected)
    assert max(tokens["hellinger"].max() for tokens in reset[2]["tokens"].values()) < 1e-5


def _train_each(world, jobs):
    from megatron_dgpo.training.trainer import train

    for job in jobs:
        train(job, world)


def test_dithering_moves_no_weight_by_itself_and_is_the_same_at_any_layout(tmp_path):
    settings = replay_settings(tmp_path, random_rollouts(groups=2), dtype=torch.bfloat16)
    dithered, lr = ["model.dtype=bfloat16", "train={dither_masters: true, lr: 0, weight_decay: 0}"], 2e-6
    runs = {
        "one": [],
        "seed": ["seed=1"],
        "small": [f"train.lr={lr}"],
        "plain": [f"train.lr={lr}", "train.dither_masters=false"],
        "many": ["parallel={tensor: 2, pipeline: 2, data: 2}"],
    }
    *alone, many = (
        prepare_job(make_config(settings, [*dithered, *own, f"output_dir={tmp_path / name}"]))
        for name, own in runs.items()
    )
    on_ranks(1, _train_each, alone), on_ranks(8, _train_each, [many])

    def flat(tensors):
        return torch.cat([x.flatten().float() for _, x in sorted(dict(tensors).items())])

    start, weights = flat(read_tensors(tmp_path / "policy")), {n: flat(read_tensors(tmp_path / n / "hf")) for n in runs}
    masters = {name: flat(open_model(str(tmp_path / name / "checkpoints/step-000001")).weights()) for name in runs}
    assert weights["one"].equal(start) and weights["many"].equal(start) and masters["one"].equal(masters["many"])
    noise, other = ((masters[name].view(torch.int32) - start.view(torch.int32)) / 32767 for name in ("one", "seed"))
    assert noise.abs().max() <= 1 and noise.std().item() == pytest.approx(3**-0.5, rel=0.01)
    assert max(abs(x.mean().item()) for x in (noise, noise * other, noise[1:] * noise[:-1])) < 0.01

    def followed(name):
        """The share of the masters' change that reaches the weights which are far above it."""
        change, large = masters["small"] - masters["one"], start.abs() > 0.01
        return ((weights[name] - start) * change.sign())[large].sum() / change.abs()[large].sum()

    assert followed("plain") == 0 and followed("small").item() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("decay", ["linear", "cosine"])
def test_the_decay_is_that_of_transformers(decay):
    settings = {"output_dir": "-", "model": {"path": "-"}, "data": {"train": "-"}}
    config = make_config(settings, [f"train={{steps: 20, warmup_steps: 4, lr: 2, lr_decay: {decay}}}"])
    optimizer = torch.optim.SGD([torch.zeros(1)], lr=1)
    theirs = transformers.get_scheduler(decay, optimizer, num_warmup_steps=4, num_training_steps=20).lr_lambdas[0]
    expected = [0.5, 1, 1.5, 2] + [2 * theirs(step - 1) for step in range(5, 21)]
    assert [config.learning_rate(step) for step in range(1, 21)] == pytest.approx(expected)
    floor = make_config(settings, [f"train={{lr: 2, lr_decay: {decay}, lr_decay_steps: 9, lr_final_share: 0.1}}"])
    assert [floor.learning_rate(step) for step in (1, 10, 99)] == pytest.approx([2, 0.2, 0.2])
