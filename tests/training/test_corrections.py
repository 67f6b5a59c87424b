"""Importance correction, the overlong penalty and dynamic sampling, through the real trainer."""

import random
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support import oracle
from support.marks import repeat
from support.ranks import rows, write_rows
from support.scenario import OBJECTIVE, random_rollouts, replay_settings
from support.spy import spy_on

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards.scoring import Scorers
from megatron_dgpo.rollout.agent_loop import AgentLoop
from megatron_dgpo.rollout.engines.colocated import ColocatedEngine
from megatron_dgpo.rollout.engines.event_loop import EventLoop
from megatron_dgpo.rollout.engines.interface import Completion, Load
from megatron_dgpo.rollout.live import LiveRollouts
from megatron_dgpo.rollout.weight_sync import WeightSync
from megatron_dgpo.runtime.world import World
from megatron_dgpo.training.guards import Guards
from megatron_dgpo.training.job import prepare_job


@pytest.mark.parametrize(
    ("override", "options"),
    [
        ("algorithm.importance_cap=1.5", {"importance_cap": 1.5}),
        ("algorithm.old_logprobs=engine", {"engine_is_old": True}),
    ],
)
def test_an_engine_that_disagrees_with_the_trainer(tmp_path, override, options):
    rollouts, rng = random_rollouts(), random.Random(0)
    settings = replay_settings(tmp_path, rollouts)
    old, reference = oracle.load(tmp_path / "policy"), oracle.load(tmp_path / "reference")
    for row in rollouts:
        exact = (oracle.response_logits(old, row) / OBJECTIVE["temperature"]).log_softmax(-1)
        row["logprobs"] = [exact[n, t].item() + rng.choice([-0.6, 0.6]) for n, t in enumerate(row["response_ids"])]
    write_rows(tmp_path / "rollouts.jsonl", rollouts)

    first, second = spy_on(settings, [override, "parallel.tensor=2", "parallel.pipeline=2"])
    moved = oracle.load(tmp_path / "policy", first["weights"])
    oracle.assert_gradients(first, oracle.update(old, old, reference, rollouts[:6], **OBJECTIVE, **options))
    oracle.assert_gradients(second, oracle.update(moved, old, reference, rollouts[6:], **OBJECTIVE, **options))
    assert rows(tmp_path / "run/metrics.jsonl")[0]["rollout/logprob_gap"] == pytest.approx(0.6, abs=1e-4)


def test_a_recording_without_log_probabilities_cannot_be_corrected(tmp_path):
    with pytest.raises(DgpoError, match=r"line 1: .* need the field logprobs"):
        prepare_job(make_config(replay_settings(tmp_path, random_rollouts()), ["algorithm.importance_cap=2"]))


def test_a_recorded_response_beyond_the_penalty_is_refused(tmp_path):
    overrides = ["rollout.max_response_tokens=5", "reward.overlong_buffer=2"]
    with pytest.raises(DgpoError, match=r"longer than rollout\.max_response_tokens"):
        prepare_job(make_config(replay_settings(tmp_path, random_rollouts()), overrides))


def test_the_penalty_shapes_advantages_but_does_not_rescue_an_all_wrong_group(tmp_path):
    rollouts = [row | {"reward": -1.0} if row["group"] == 1 else row for row in random_rollouts(groups=3)]
    shaping = ["rollout.max_response_tokens=20", "reward.overlong_buffer=16", "rollout.dynamic_sampling=true"]
    (update,) = spy_on(replay_settings(tmp_path, rollouts), [*shaping, "train.prompts_per_update=3"])
    shaped = [row | {"reward": row["reward"] - max(0, len(row["response_ids"]) - 4) / 16} for row in rollouts]
    assert len({row["reward"] for row in shaped if row["group"] == 1}) > 1
    kept = [row for row in shaped if row["group"] != 1]
    policy, reference = oracle.load(tmp_path / "policy"), oracle.load(tmp_path / "reference")
    oracle.assert_gradients(update, oracle.update(policy, policy, reference, kept, **OBJECTIVE))
    (metrics,) = rows(tmp_path / "run/metrics.jsonl")
    assert metrics["rollout/groups_dropped"] == 1
    assert metrics["reward/mean"] == pytest.approx(np.mean([row["reward"] for row in kept]))


class Scripted:
    """Answers 1 and 2 in turn, so a group is mixed exactly when its problem's answer is one of those."""

    size = 1

    def __init__(self, tokenizer):
        self.texts, self.asked, self.running = [tokenizer.backend.encode(f"Answer: {n}") for n in (1, 2)], [], []

    def serving(self, policy):
        return nullcontext()

    def add(self, key, request):
        self.asked.append(request)
        self.running.append(key)

    def abort(self, keys):
        self.running = [key for key in self.running if key not in keys]
        return {}

    def step(self):
        key = self.running.pop()
        return [(key, Completion(np.array(self.texts[key % 2]), np.zeros(1), False))]

    def load(self):
        return Load(4)

    def broadcast(self, value):
        return value


def scripted_sampler(model, folder, answers):
    data = write_rows(folder / "d.jsonl", [{"prompt": f"{n}:{a}", "answer": a} for n, a in enumerate(answers)])
    settings = {
        "output_dir": str(folder / "run"),
        "model": {"path": str(model)},
        "data": {"train": str(data)},
        "rollout": {"group_size": 2, "max_response_tokens": 8, "dynamic_sampling": True, "max_rounds": 6},
        "train": {"prompts_per_step": 3},
    }
    job = prepare_job(make_config(settings))
    alone = World(0, 1, torch.device("cpu"), None, None)
    engine = ColocatedEngine(Scripted(job.source.tokenizer), alone, EventLoop())
    weight_sync = WeightSync(engine, SimpleNamespace(version=0), alone)
    return LiveRollouts(job.config, job.source, weight_sync, Scorers(job.source.rewards), AgentLoop())


def test_dynamic_sampling_draws_until_the_step_is_full(tiny_model, tmp_path):
    sampler = scripted_sampler(tiny_model, tmp_path, [1, 7, 7, 2, 7, 7, 1, 7, 7])
    steps = [sampler.collect(step) for step in (1, 2)]
    sampler.scorer.scorers.close()
    assert all(sorted(sample.reward for sample in group) == [-1, 1] for step in steps for group in step.groups)
    assert [len(step.groups) for step in steps] == [3, 3]
    assert steps[0].metrics["rollout/groups_dropped"] > 0 and steps[0].metrics["reward/accuracy"] < 0.5
    # A prompt that was drawn ahead and given back is asked again, with the same seeds.
    asked = {(request.seed, request.prompt_ids.tobytes()) for request in sampler.weight_sync.engine.replica.asked}
    assert len({seed for seed, _ in asked}) == len(asked) > 12


def test_when_the_rounds_run_out_the_error_gives_the_accuracy_and_a_remedy(tiny_model, tmp_path):
    sampler = scripted_sampler(tiny_model, tmp_path, [7, 8])
    with pytest.raises(DgpoError, match=r"after 6 rounds .* 0 of 18 groups .* accuracy of 0.0%.*easier problems"):
        sampler.collect(1)
    sampler.scorer.scorers.close()


@pytest.mark.parametrize(
    ("overrides", "metrics", "stops"),
    [
        ([], {"rollout/logprob_gap": 0.02}, False),
        ([], {"rollout/logprob_gap": 0.3}, True),
        ([], {"rollout/logprob_gap": float("nan")}, True),
        (["rollout.top_p=0.7"], {"rollout/logprob_gap": 0.3}, False),
        (["rollout.max_logprob_gap=null"], {"rollout/logprob_gap": 9}, False),
        (["rollout.max_staleness=2"], {"rollout/logprob_gap": 0.3, "rollout/probe_gap": 0.02}, False),
        (["rollout.max_staleness=2"], {"rollout/logprob_gap": 0.02, "rollout/probe_gap": 0.3}, True),
    ],
)
def test_which_gaps_stop_a_run(overrides, metrics, stops):
    settings = {"output_dir": "-", "model": {"path": "-"}, "data": {"train": "-"}, "rollout": {"engine": "vllm_server"}}
    with pytest.raises(DgpoError, match="refresh has failed") if stops else nullcontext():
        assert Guards(make_config(settings, overrides), print).check_rollouts(1, metrics) is None


def _offload_around_every_rollout():
    from megatron_dgpo.training.trainer import Trainer

    real = Trainer.step

    def step(self, number):
        held = [*self.policy.optimizer_tensors(), *self.reference.model.parameters()]
        held += [parameter.main_grad for parameter in self.policy.model.parameters()]
        assert number == 1 or len(self.policy.optimizer_tensors()) >= 2 * len(self.policy.optimizer.get_parameters())
        before = dict(self.models.weights())
        with self.models.offloaded():
            assert not any(tensor.untyped_storage().nbytes() for tensor in held)
            torch.testing.assert_close(dict(self.models.weights()), before, rtol=0, atol=0)
        return real(self, number)

    Trainer.step = step


@pytest.mark.parametrize("dtype", [repeat("float32"), "bfloat16"])
def test_offloading_frees_everything_but_the_policy_and_changes_nothing(tmp_path, dtype):
    check_offloading(tmp_path, dtype)


def check_offloading(tmp_path, dtype):
    settings = replay_settings(tmp_path, random_rollouts(steps=3, groups=2))
    layout = [f"model.dtype={dtype}", "parallel.data=2", "model.layer_spec=torch"]
    plain = spy_on(settings, layout)
    offloaded = spy_on(settings, [*layout, f"output_dir={tmp_path}/other"], _offload_around_every_rollout)
    exact = {} if torch.cuda.is_available() else {"rtol": 0, "atol": 0}
    torch.testing.assert_close(offloaded[-1]["weights"], plain[-1]["weights"], **exact)
