"""PPO against transformers' token classifier in float64, with and without masks, and across a resume."""

import itertools
import math

import pytest
import torch
from support import oracle
from support.checkpoints import SHAPE, make_checkpoint, read_tensors
from support.marks import repeat
from support.ranks import on_ranks, rows, write_rows
from support.runs import assert_same_run, log_all, train
from support.scenario import OBJECTIVE, SHARED, random_rollouts, replay_settings, with_long_prompts, with_masks
from transformers import AutoConfig, AutoModelForTokenClassification

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.convert import convert
from megatron_dgpo.training.job import prepare_job

GAMMA, LAMBDA, CLIP = 0.98, 0.9, 0.2
PPO = ["algorithm.name=ppo", f"critic={{gamma: {GAMMA}, gae_lambda: {LAMBDA}, clip: {CLIP}, lr: 4e-3}}"]


def make_critic(folder):
    """Narrower and deeper than the policy, with a random head."""
    shape = {"hidden_size": 32, "head_dim": 8, "num_hidden_layers": 4}
    body = oracle.load(make_checkpoint(folder / "body", seed=5, **shape)).model.state_dict()
    model = AutoModelForTokenClassification.from_config(AutoConfig.for_model("qwen2", num_labels=1, **SHAPE | shape))
    model.model.load_state_dict(body)
    with torch.no_grad():
        model.score.weight.copy_(torch.linspace(-0.2, 0.2, 32)), model.score.bias.fill_(0.3)
    model.save_pretrained(folder / "critic")
    return folder / "critic"


def load_critic(folder, weights=None):
    model = AutoModelForTokenClassification.from_pretrained(folder, dtype=torch.float64).eval()
    model.load_state_dict(weights or {}, strict=False)
    return model


def _updates(world, job):
    from megatron_dgpo.models.mcore.trainable import TrainableModel
    from megatron_dgpo.training.trainer import train

    found = {"": [], "critic.": []}

    def step(self, lr, real=TrainableModel.step):
        gradients, norm = {name: x.cpu() for name, x in self.gradients()}, real(self, lr)
        weights = {name: x.cpu() for name, x in self.weights()}
        found[self.prefix].append({"gradients": gradients, "norm": norm, "weights": weights})
        return norm

    TrainableModel.step = step
    train(job, world)
    return found


def values(critic, row):
    return oracle.response_logits(critic, row)[:, 0]


def advantages_and_returns(old, reward):
    advantage, later, found = 0, 0, []
    for place in reversed(range(len(old))):
        delta = reward * (place == len(old) - 1) + GAMMA * later - old[place]
        advantage, later = delta + GAMMA * LAMBDA * advantage, old[place]
        found.append(advantage)
    return torch.stack(found[::-1]), torch.stack(found[::-1]) + old


def assert_update(found, loss, model, tolerance):
    names, parameters = zip(*model.named_parameters(), strict=True)
    gradients = torch.autograd.grad(loss, parameters)
    assert found["gradients"].keys() == set(names)
    oracle.assert_gradients(found, {"gradients": dict(zip(names, gradients, strict=True))}, tolerance)
    assert found["norm"] == pytest.approx(torch.cat([x.flatten() for x in gradients]).norm().item(), rel=tolerance)


@pytest.mark.parametrize(
    ("layout", "shared"),
    [
        ("{}", True),
        repeat("{tensor: 2, pipeline: 2}", False),
        ("{tensor: 2, pipeline: 2}", True),
        ("{context: 2}", True),  # this layout cannot share, so it must fall back
        ("{data: 2, tensor: 2, sequence: false}", False),
        pytest.param("{data: 2, pipeline: 2, chunks: 2}", True, marks=pytest.mark.heavy),
    ],
)
def test_both_models_gradients_in_a_first_and_in_a_clipped_update(tmp_path, layout, shared):
    metrics = check_ppo(tmp_path, [f"parallel={layout}"], shared)
    assert (metrics["perf/shared_prompt_saving"] > 0.1) == (shared and "context" not in layout)


def check_ppo(tmp_path, more, shared):
    """Returns the step's metrics. In bf16 only the first update is compared, since rounding moves the clips' edges."""
    rollouts = with_masks(with_long_prompts(random_rollouts()) if shared else random_rollouts(groups=12, size=1))
    settings = replay_settings(tmp_path, rollouts, num_hidden_layers=4)
    overrides = [*PPO, f"critic.path={make_critic(tmp_path)}", *more]
    overrides.append(SHARED if shared else "train.prompts_per_update=6")
    job = prepare_job(make_config(settings, [*overrides, "train.recompute=1"]))
    found = on_ranks(job.config.parallel.ranks, _updates, job)[0]

    def logprob(model, row):
        exact = (oracle.response_logits(model, row) / OBJECTIVE["temperature"]).log_softmax(-1)
        return exact[range(len(exact)), oracle.sampled(row)]

    old_policy, old_critic = oracle.load(tmp_path / "policy"), load_critic(tmp_path / "critic")
    old = [values(old_critic, row).detach() for row in rollouts]
    raw, returns = zip(
        *(advantages_and_returns(v, row["reward"]) for v, row in zip(old, rollouts, strict=True)), strict=True
    )
    whitened = [(one - torch.cat(raw).mean()) / torch.cat(raw).std() for one in raw]
    policies = old_policy, oracle.load(tmp_path / "policy", found[""][0]["weights"])
    critics, clipped = (old_critic, load_critic(tmp_path / "critic", found["critic."][0]["weights"])), 0
    (metrics,), bf16 = rows(tmp_path / "run/metrics.jsonl"), job.config.model.dtype == "bfloat16"
    tolerance = 0.06 if bf16 else 1e-4
    for number, part in enumerate((slice(0, 6), slice(6, 12))):
        a, before, target = (torch.cat(list(column[part])) for column in (whitened, old, returns))
        rho = torch.cat([logprob(policies[number], r) - logprob(old_policy, r).detach() for r in rollouts[part]]).exp()
        loss = -torch.minimum(rho * a, rho.clamp(0.8, 1.2) * a).mean()
        assert_update(found[""][number], loss, policies[number], tolerance)
        now = torch.cat([values(critics[number], row) for row in rollouts[part]])
        free, held = (now - target) ** 2, (before + (now - before).clamp(-CLIP, CLIP) - target) ** 2
        assert_update(found["critic."][number], torch.maximum(free, held).mean() / 2, critics[number], tolerance)
        clipped += (held > free + 1e-9).sum().item()
        if bf16:
            return metrics

    assert metrics["clip/fraction"] > 0.05 and metrics["critic/clip_fraction"] == pytest.approx(
        clipped / len(torch.cat(raw))
    )
    assert metrics["critic/clip_fraction"] > 0.02
    explained = 1 - torch.cat(raw).var() / torch.cat(returns).var()
    assert metrics["critic/explained_variance"] == pytest.approx(explained.item(), abs=1e-4)
    exported = load_critic(tmp_path / "run/critic").state_dict()
    torch.testing.assert_close(exported, found["critic."][1]["weights"], check_dtype=False, rtol=0, atol=0)
    return metrics


@pytest.fixture
def settings(tiny_model, tmp_path):
    (tmp_path / "r.py").write_text("import zlib\ndef f(p, r, a): return zlib.crc32(r.encode()) % 7")
    return {
        "output_dir": str(tmp_path / "whole"),
        "model": {"path": str(tiny_model)},
        "parallel": {"data": 2},
        "data": {"train": str(write_rows(tmp_path / "d.jsonl", [{"prompt": f"problem {n}"} for n in range(9)]))},
        "algorithm": {"name": "ppo", "credit": "divergence", "reference_decay": 0.5},
        "critic": {"lr": 1e-2, "warmup_steps": 3, "steps_alone": 1},
        "reward": {"function": f"{tmp_path}/r.py:f", "workers": 1},
        "rollout": {"group_size": 1, "max_response_tokens": 6},
        "train": {"steps": 4, "prompts_per_step": 6, "prompts_per_update": 3, "lr": 3e-3},
    }


@pytest.mark.heavy
def test_two_and_two_steps_equal_four_with_a_critic_and_a_moving_reference(settings, tmp_path):
    assert train(settings) == 0
    for steps in (2, 4):
        assert train(settings, f"output_dir={tmp_path}/halves", f"train.steps={steps}") == 0
    assert_same_run(tmp_path / "whole", tmp_path / "halves")
    critics = [read_tensors(tmp_path / run / "critic") for run in ("whole", "halves")]
    torch.testing.assert_close(*critics, rtol=0, atol=0)
    metrics = rows(tmp_path / "whole/metrics.jsonl")
    assert [row["lr"] for row in metrics] == [0, 3e-3, 3e-3, 3e-3] and metrics[3]["hellinger/mean"] > 0
    assert [row["critic/lr"] for row in metrics] == pytest.approx([1e-2 / 3, 2e-2 / 3, 1e-2, 1e-2])
    assert metrics[0]["critic/value_mean"] == 0 and critics[0]["score.weight"].any()

    convert(str(tmp_path / "whole"), tmp_path / "policy")
    torch.testing.assert_close(read_tensors(tmp_path / "policy"), read_tensors(tmp_path / "whole/hf"), rtol=0, atol=0)
    elsewhere = "train.steps=5", "parallel={data: 1, pipeline: 2}", "algorithm.reference_decay=null"
    assert train(settings, *elsewhere, prepare=log_all) == 0
    assert "no use for the checkpoint's reference" in (tmp_path / "log").read_text()
    assert rows(tmp_path / "whole/metrics.jsonl")[4]["critic/value_mean"] > metrics[3]["critic/value_mean"] > 0


def _spoil_all_but_the_critics_first_update(job):
    from megatron_dgpo.training.objectives import ppo

    updates = itertools.count()

    def value_loss(*args, real=ppo.value_loss):
        loss, clipped = real(*args)
        return loss * (math.inf if next(updates) else 1), clipped

    ppo.value_loss = value_loss
    log_all(job)


def test_a_skipped_critic_update_is_reported_as_the_critics(settings, tmp_path):
    overrides = "parallel.data=1", "train.max_skipped_updates=4"
    assert train(settings, *overrides, prepare=_spoil_all_but_the_critics_first_update) == 1
    first, second = rows(tmp_path / "whole/metrics.jsonl")
    assert [(row["critic/updates_skipped"], row["updates/skipped"]) for row in (first, second)] == [(1, 0), (2, 0)]
    for key in ("critic/loss", "critic/grad_norm"):
        assert first[key] > 0 and second[key] is None
    log = (tmp_path / "log").read_text()
    assert log.count("gradient is not finite") == log.count("skipped the critic's update") == 4
    assert "error: the critic's gradient was not finite in 4 updates in a row" in log and "lower critic.lr" in log


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("rollout.dynamic_sampling=true", "rollout.group_size is 1"),
        ("algorithm.name=dgpo", "rollout.group_size is 1"),
        ("algorithm.credit=uniform", "no reference that could move"),
        ("algorithm.importance_mode=mask", "until algorithm.importance_cap is set"),
        ("critic.path={}", "must read the policy's 326"),
    ],
)
def test_refusals(settings, tmp_path, override, message):
    with pytest.raises(DgpoError, match=message):
        prepare_job(make_config(settings, [override.format(make_checkpoint(tmp_path / "small"))]))
