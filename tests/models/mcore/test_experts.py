"""Mixtures of experts: uneven loads, replayed routes, and resuming at other layouts."""

import base64
import random

import numpy as np
import pytest
import torch
from models.mcore.test_parity import EP, MIXTURE, PP, RECOMPUTE, TP, YARN
from support import oracle
from support.checkpoints import make_checkpoint, read_tensors
from support.ranks import on_ranks, rows, write_rows
from support.runs import assert_same_run, load_with_stock_megatron, train, untimed
from support.scenario import OBJECTIVE, random_rollouts, replay_settings
from support.spy import spy_on, spy_on_each

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.convert import convert
from megatron_dgpo.training.job import prepare_job


def test_ranks_with_little_or_nothing_to_train_on_keep_step_with_their_expert_group(tmp_path):
    """One rank has a long response and recomputes, its neighbour has many short ones; then two have none at all."""
    rng = random.Random(0)
    lengths = [[60, *[20] * 15], [5, 9]]
    rollouts = [
        {"step": 1, "group": group, "prompt_ids": [1], "response_ids": rng.choices(range(101), k=n), "reward": k % 3}
        for group, some in enumerate(lengths)
        for k, n in enumerate(some)
    ]
    settings = replay_settings(tmp_path, rollouts, **MIXTURE | {"num_experts": 8})
    batches = "train={prompts_per_update: 1, max_tokens_per_microbatch: 60, recompute: 2}"
    updates = spy_on(settings, ["parallel.expert=4", batches])
    old, reference = oracle.load(tmp_path / "policy"), oracle.load(tmp_path / "reference")
    policies = old, oracle.load(tmp_path / "policy", updates[0]["weights"])
    for update, policy, part in zip(updates, policies, (rollouts[:16], rollouts[16:]), strict=True):
        oracle.assert_gradients(update, oracle.update(policy, old, reference, part, **OBJECTIVE))


@pytest.mark.heavy
def test_routes_are_replayed_from_the_first_pass_or_from_the_recording_and_their_load_is_counted(tmp_path):
    rollouts, rng = random_rollouts(), np.random.default_rng(0)
    routed = []
    for n, row in enumerate(rollouts):  # a third have none
        routes = rng.random((len(row["prompt_ids"] + row["response_ids"]) - 1, 3, 5)).argsort()[..., :2]
        routed.append(row | {"routes": routes.tolist()} if n % 3 else row)
    packed = [
        row | {"routes": base64.b64encode(np.uint8(row["routes"]).tobytes()).decode()} if n % 3 == 1 else row
        for n, row in enumerate(routed)
    ]
    settings, recorded = replay_settings(tmp_path, rollouts, **MIXTURE), write_rows(tmp_path / "routed.jsonl", packed)
    each = [[], ["train.router_replay=false"], [f"rollout.replay_path={recorded}"]]
    layout = EP, TP, "parallel.context=2", RECOMPUTE
    runs = spy_on_each(settings, [[*own, *layout, f"output_dir={tmp_path}/{n}"] for n, own in enumerate(each)])
    old, reference = oracle.load(tmp_path / "policy"), oracle.load(tmp_path / "reference")
    for updates, given, free in zip(runs, (rollouts, rollouts, routed), (False, True, False), strict=True):
        moved = oracle.load(tmp_path / "policy", updates[0]["weights"])
        for update, policy, part in zip(updates, (old, moved), (given[:6], given[6:]), strict=True):
            oracle.assert_gradients(update, oracle.update(policy, old, reference, part, **OBJECTIVE, free_routes=free))
    replayed, free = (run[1]["gradients"]["model.layers.1.mlp.gate.weight"] for run in runs[:2])
    assert oracle.relative_error(replayed, free.double()) > 0.05

    load = torch.zeros(3, 6)
    for row in routed:
        oracle.response_logits(old, row, row.get("routes"))
        load += torch.nn.functional.one_hot(old.routes, 6).sum((0, 2))
    (metrics,) = rows(tmp_path / "2/metrics.jsonl")
    assert metrics["experts/load_max"] == pytest.approx((load / load.mean()).max().item())
    assert metrics["experts/unused"] == pytest.approx((load == 0).float().mean().item())


@pytest.mark.heavy
def test_in_bfloat16_the_ratio_stays_near_one_only_with_replay(tmp_path, record_property):
    """The update is so small that it changes only some weights' last bit."""
    rollouts = random_rollouts(groups=16)
    settings = replay_settings(tmp_path, rollouts, **MIXTURE | {"num_experts": 32}, dtype=torch.bfloat16)
    common = (
        "model.dtype=bfloat16",
        "train={prompts_per_update: 8, dither_masters: true, max_tokens_per_microbatch: 999}",
    )
    each = [["train.lr=0"], ["train.lr=1e-5"], ["train.lr=1e-5", "train.router_replay=false"]]
    runs = spy_on_each(settings, [[*common, *own, f"output_dir={tmp_path}/{n}"] for n, own in enumerate(each)])
    old, *new = (torch.cat([one["logprob"] for one in run[1]["tokens"].values()]) for run in runs)
    replayed, free = ((one - old).exp().sub(1).abs() for one in new)
    record_property("worst", [(one.max().item(), (one > 0.2).float().mean().item()) for one in (replayed, free)])
    assert replayed.max() < 0.2 and free.max() > 1  # inside the clip's range, and far outside it


def test_the_transformers_engine_reports_its_routes_and_the_recording_replays_the_run(tmp_path):
    model = make_checkpoint(tmp_path / "model", tokenizer=True, **MIXTURE | YARN | {"vocab_size": 326})
    (tmp_path / "r.py").write_text("import zlib\ndef f(p, r, a): return zlib.crc32(r.encode()) % 7")
    settings = {
        "output_dir": str(tmp_path / "run"),
        "model": {"path": str(model), "dtype": "float32"},
        "parallel": {"expert": 2},
        "data": {"train": str(write_rows(tmp_path / "d.jsonl", [{"prompt": "+" * n} for n in range(1, 9)]))},
        "reward": {"function": f"{tmp_path}/r.py:f", "workers": 1},
        "rollout": {"group_size": 3, "max_response_tokens": 20, "stop_token_ids": list(range(30)), "routes": True},
        "train": {"steps": 2, "prompts_per_step": 4, "lr": 1e-3},
    }
    assert train(settings, "rollout.record=true") == 0
    recorded, start = rows(tmp_path / "run/rollouts.jsonl"), oracle.load(model)
    for row in recorded[:12]:
        oracle.response_logits(start, row)
        assert list(base64.b64decode(row["routes"])) == start.routes.flatten().tolist()
    assert all(row["rollout/logprob_gap"] < 1e-5 for row in rows(tmp_path / "run/metrics.jsonl"))
    replay = f"rollout={{engine: replay, replay_path: {tmp_path}/run/rollouts.jsonl}}"
    assert train(settings, replay, f"output_dir={tmp_path}/again") == 0
    assert_same_run(tmp_path / "run", tmp_path / "again", but="rollout/")


@pytest.mark.heavy
def test_each_step_at_other_expert_and_context_sizes_with_a_critic_and_a_moving_reference(tmp_path):
    settings = replay_settings(tmp_path, random_rollouts(steps=4, groups=2), **MIXTURE)
    common = "train.lr=3e-4", "algorithm={advantage: critic, reference_decay: 0.5}"
    assert train(settings, *common, f"output_dir={tmp_path}/whole") == 0
    layouts = [EP, PP], ["parallel={context: 3, expert: 3}"], ["parallel.context=2"], [EP, TP, "parallel.data=2"]
    for step, layout in enumerate(layouts, 1):
        assert train(settings, *common, f"train.steps={step}", *layout) == 0
    for kind in ("hf", "critic"):
        expected = read_tensors(tmp_path / "whole" / kind)
        for name, value in read_tensors(tmp_path / "run" / kind).items():
            assert oracle.relative_error(value, expected[name].double()) < 1e-4, name
    for got, want in zip(untimed(tmp_path / "run"), untimed(tmp_path / "whole"), strict=True):
        assert got == pytest.approx(want, rel=1e-4, abs=1e-6)


@pytest.mark.heavy
def test_two_and_two_steps_equal_four_bit_for_bit_and_conversion_changes_no_bit(tmp_path):
    settings = replay_settings(tmp_path, random_rollouts(steps=4, groups=2), **MIXTURE, dtype=torch.bfloat16)
    common = "model.dtype=bfloat16", "parallel={expert: 2, context: 2}", "train.dither_masters=true"
    assert train(settings, *common, f"output_dir={tmp_path}/whole") == 0
    convert(str(tmp_path / "policy"), tmp_path / "converted")
    common = *common, f"model.path={tmp_path}/converted"
    assert train(settings, *common, "train.steps=2") == train(settings, *common) == 0
    assert_same_run(tmp_path / "whole", tmp_path / "run")
    for source, expected in (("converted", "policy"), ("run", "run/hf")):
        convert(str(tmp_path / source), back := tmp_path / f"{source}-back")
        torch.testing.assert_close(read_tensors(back), read_tensors(tmp_path / expected), rtol=0, atol=0)
    loaded = on_ranks(2, load_with_stock_megatron, str(tmp_path / "policy"), str(tmp_path / "converted"))[0]
    torch.testing.assert_close(loaded, read_tensors(tmp_path / "policy"), rtol=0, atol=0, check_dtype=False)


@pytest.mark.parametrize(
    ("model", "override", "routes", "message"),
    [
        ({}, EP, None, "parallel.expert is for a mixture of experts"),
        ({}, "rollout.routes=true", None, "rollout.routes is for a mixture of experts"),
        (MIXTURE, "parallel.expert=4", None, "must divide the 6 experts"),
        (MIXTURE, "parallel={expert: 2, data: 3}", None, r"parallel.context x parallel.data \(3\)"),
        (MIXTURE, "parallel={tensor: 2, sequence: false}", None, "needs parallel.sequence"),
        (MIXTURE | {"mlp_only_layers": [0]}, "seed=0", None, "a dense layer among"),
        (MIXTURE, "rollout.routes=true", None, "line 1: rollout.routes needs the field routes"),
        *(
            (MIXTURE, "seed=0", routes, "line 1: routes must name 2 different experts of 6")
            for routes in (
                [[[0, 6]] * 3],
                [[[1, 1]] * 3],
                [[[0, 1]] * 2],
                [[[0, 1.5]] * 3],
                [[[0], [0, 1]]],
                "AAE=",
                "?",
                7,
            )
        ),
    ],
)
def test_what_cannot_work_is_refused_before_a_rank_starts(tmp_path, model, override, routes, message):
    row = {"step": 1, "group": 0, "prompt_ids": [1], "response_ids": [2], "reward": 1, "routes": routes}
    settings = replay_settings(tmp_path, [row, row], **model)
    with pytest.raises(DgpoError, match=message):
        prepare_job(make_config(settings, [override, "train.prompts_per_update=1"]))
