"""Checks real Megatron ranks for faults that other trainers have had."""

import math

import pytest
import torch
from safetensors.torch import save_file
from support import oracle
from support.checkpoints import edit_config, make_checkpoint, read_tensors
from support.marks import repeat
from support.ranks import on_ranks, rows
from support.runs import log_all, train
from support.scenario import OBJECTIVE, random_rollouts, replay_settings
from support.spy import spy_on

from megatron_dgpo.config.schema import ModelConfig, ParallelConfig
from megatron_dgpo.models.files.folder import open_model


def assert_first_update_matches(folder, update, rollouts):
    policy, reference = oracle.load(folder / "policy"), oracle.load(folder / "reference")
    oracle.assert_gradients(update, oracle.update(policy, policy, reference, rollouts, **OBJECTIVE))


@pytest.mark.parametrize("dtype", [repeat("float32"), "bfloat16"])
def test_tied_copies_stay_bit_equal(tmp_path, dtype):
    settings = replay_settings(tmp_path, random_rollouts(groups=6))
    updates = spy_on(settings, ["parallel.pipeline=2", "parallel.data=2", f"model.dtype={dtype}"])
    assert len(updates) == 3
    first, *others = (table for _, table in updates[-1]["tied_copies"])
    assert all(torch.equal(first, other) for other in others)
    assert not torch.equal(first[:101].float(), read_tensors(tmp_path / "policy")["model.embed_tokens.weight"])


def test_bf16_step_at_rate_zero_changes_nothing_and_every_ratio_is_one(tmp_path):
    settings = replay_settings(tmp_path, random_rollouts(), dtype=torch.bfloat16, attention_dropout=0.5)
    exact = ["algorithm.clip_low=0", "algorithm.clip_high=0"]  # any ratio but 1 is clipped for half the tokens
    spy_on(settings, ["model.dtype=bfloat16", "train.lr=0", "parallel.tensor=2", "parallel.data=2", *exact])
    torch.testing.assert_close(read_tensors(tmp_path / "run" / "hf"), read_tensors(tmp_path / "policy"), rtol=0, atol=0)
    (metrics,) = rows(tmp_path / "run" / "metrics.jsonl")
    assert metrics["clip/fraction"] == 0
    assert metrics["grad_norm"] > 0


def test_small_bf16_steps_add_up_in_the_fp32_masters(tmp_path):
    rollouts = [row | {"step": step} for step in range(1, 9) for row in random_rollouts(groups=2)]
    updates = spy_on(replay_settings(tmp_path, rollouts), ["model.dtype=bfloat16", "train.lr=1e-3"])
    start = read_tensors(tmp_path / "policy")["model.norm.weight"]
    large = start > 1  # here half a bf16 step is 0.0039, so one update of 0.001 is rounded away
    assert torch.equal(updates[0]["weights"]["model.norm.weight"].float()[large], start[large])
    assert (updates[-1]["weights"]["model.norm.weight"].float() != start)[large].float().mean() > 0.5


def test_masters_keep_the_digits_of_an_fp32_checkpoint(tmp_path):
    settings = replay_settings(tmp_path, random_rollouts(groups=2))
    tensors = read_tensors(tmp_path / "policy")
    tensors["model.norm.weight"] = torch.full((64,), 1.0038)  # bf16 rounds to 1 up to 1.0039
    save_file(tensors, tmp_path / "exact")
    (tmp_path / "exact").replace(tmp_path / "policy" / "model.safetensors")
    (update,) = spy_on(settings, ["model.dtype=bfloat16", "train.lr=1e-3", "parallel.pipeline=2", "parallel.data=2"])
    assert torch.equal(update["weights"]["model.norm.weight"] > 1, update["gradients"]["model.norm.weight"] < 0)


@pytest.mark.parametrize("lengths", [[38, 9, 8, 7, 6, 5], [30, 4]], ids=["one-long-rank", "idle-rank"])
def test_ranks_with_unequal_work(tmp_path, lengths):
    rollouts = [
        {"step": 1, "group": 0, "prompt_ids": [3, 4], "response_ids": list(range(n, n + length)), "reward": n % 2}
        for n, length in enumerate(lengths)
    ]
    layout = ["parallel.pipeline=2", "parallel.data=3", "train.prompts_per_update=1"]
    (update,) = spy_on(replay_settings(tmp_path, rollouts), layout)
    assert_first_update_matches(tmp_path, update, rollouts)


def test_groups_without_advantage_are_not_run_but_count_in_the_mean(tmp_path):
    rollouts = [row | {"reward": 1.0} if row["group"] != 0 else row for row in random_rollouts()]
    mixed, flat = spy_on(replay_settings(tmp_path, rollouts), ["parallel.data=2"])
    assert_first_update_matches(tmp_path, mixed, rollouts[:6])
    assert (len(mixed["tokens"]), len(flat["tokens"]), flat["grad_norm"]) == (3, 1, 0)


def test_old_spelling_of_rope_theta_and_a_reference_of_another_shape(tmp_path):
    rollouts = random_rollouts(groups=2)
    settings = replay_settings(tmp_path, rollouts)
    edit_config(tmp_path / "policy", drop=["rope_parameters"], rope_theta=50.0)
    make_checkpoint(tmp_path / "reference", hidden_size=32, num_hidden_layers=2, tie_word_embeddings=False)
    (update,) = spy_on(settings, ["parallel.pipeline=2"])
    assert_first_update_matches(tmp_path, update, rollouts)


def test_the_default_reference_is_the_initial_policy_and_stays_frozen(tmp_path):
    settings = replay_settings(tmp_path, random_rollouts(steps=3, groups=2))
    spy_on(settings, ["model.reference_path=null", "parallel.tensor=2", "train.warmup_steps=2"])
    first, second, third = rows(tmp_path / "run" / "metrics.jsonl")
    assert (first["hellinger/mean"], first["weight/min"], first["weight/max"]) == (0, 1, 1)
    assert third["hellinger/mean"] > second["hellinger/mean"] > 1e-4
    assert [row["lr"] for row in (first, second, third)] == [1.5e-3, 3e-3, 3e-3]


def _one_bad_gradient(job):
    from megatron_dgpo.training import trainer

    real, calls = trainer.Trainer.loss, []

    def loss(self, *args, **options):
        calls.append(None)
        return real(self, *args, **options) * (math.inf if self.world.rank == 1 and len(calls) == 1 else 1)

    trainer.Trainer.loss = loss


def test_a_non_finite_gradient_on_one_rank_skips_the_update_on_all(tmp_path):
    rollouts = random_rollouts(steps=2, groups=2)
    settings = replay_settings(tmp_path, rollouts)
    assert train(settings, "parallel.data=2", prepare=_one_bad_gradient) == 0
    skipped, applied = rows(tmp_path / "run" / "metrics.jsonl")
    assert (skipped["updates/skipped"], skipped["grad_norm"], applied["updates/skipped"]) == (1, None, 0)

    # The run must equal one that never met the first step: Adam's moments and step count are untouched too.
    clean = tmp_path / "clean"
    spy_on(replay_settings(clean, [row | {"step": 1} for row in rollouts[6:]]), ["parallel.data=2"])
    torch.testing.assert_close(read_tensors(tmp_path / "run/hf"), read_tensors(clean / "run/hf"), rtol=0, atol=0)


def test_a_run_of_non_finite_gradients_stops_the_job(tmp_path):
    settings = replay_settings(tmp_path, random_rollouts(steps=3))
    broken = read_tensors(tmp_path / "reference")
    broken["model.norm.weight"][0] = math.nan
    save_file(broken, tmp_path / "reference" / "model.safetensors")
    assert train(settings, "parallel.pipeline=2", "train.max_skipped_updates=3", prepare=log_all) == 1
    log = (tmp_path / "log").read_text()
    assert log.count("skipped this update") == 3
    assert log.count("error: the gradient was not finite in 3 updates in a row") == 1
    assert not (tmp_path / "run" / "hf").exists()


class _CountingReads:
    def __init__(self, folder):
        self.folder, self.shape, self.elements = folder, folder.shape, 0

    def read(self, name):
        self.name = name
        return self

    def __getitem__(self, index):
        part = self.folder.read(self.name)[index]
        self.elements += part.numel()
        return part


def _load(world, path):
    from megatron_dgpo.models.mcore.gpt import build_model
    from megatron_dgpo.models.mcore.process_groups import init_process_groups
    from megatron_dgpo.models.mcore.weights import load_weights, stream_weights

    folder = _CountingReads(open_model(str(path)))
    with init_process_groups(ParallelConfig(tensor=2, pipeline=2), world.device, 0) as pg:
        model = build_model(folder.shape, ModelConfig(path="unused", dtype="float32"), pg)
        # Transformer Engine keeps each norm's weight inside the linear layer that follows it.
        for layer in model[0].decoder.layers:
            layer.self_attention.linear_qkv.layer_norm_weight = layer.input_layernorm.weight
            layer.mlp.linear_fc1.layer_norm_weight = layer.pre_mlp_layernorm.weight
            del layer.input_layernorm, layer.pre_mlp_layernorm
        load_weights(model, folder, pg)
        read, held = folder.elements, sum(parameter.numel() for parameter in model.parameters())
        streamed = dict(stream_weights(model, folder.shape, pg))
        model[0].decoder.stray = torch.nn.Parameter(torch.zeros(3))
        with pytest.raises(RuntimeError, match=r"unloaded: 0\.decoder\.stray"):
            load_weights(model, folder, pg)
    return read, held, streamed


def test_each_rank_reads_only_its_slices_under_transformer_engines_names(tmp_path):
    folder = make_checkpoint(tmp_path, shard="100KB", vocab_size=96)
    for read, held, streamed in on_ranks(4, _load, folder):
        assert read == held
        torch.testing.assert_close(streamed, read_tensors(folder), rtol=0, atol=0)


def _torch_as_others_see_it(world):
    import megatron_dgpo.models.mcore  # noqa: F401

    return torch.zeros(1).type(), torch.cuda.current_device.__module__, torch.cuda.is_available()


def test_the_cpu_adapter_leaves_other_code_alone():
    assert on_ranks(1, _torch_as_others_see_it) == [("torch.FloatTensor", "torch.cuda", False)]
