"""Context parallelism's balance and memory, and YaRN's way from a setting to the engine and the export."""

import json
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import oracle
from support.checkpoints import edit_config, make_checkpoint
from support.marks import repeat
from support.ranks import rows, write_rows
from support.runs import train
from support.scenario import replay_settings
from transformers import AutoConfig
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from megatron_dgpo.commands.doctor.peak import peak_bytes
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.config.schema import ModelConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.batching.context import held_tokens
from megatron_dgpo.models.files.folder import read_architecture, with_positions
from megatron_dgpo.training.job import prepare_job
from megatron_dgpo.training.planning.memory import Workload, activation_bytes


@given(st.lists(st.integers(1, 9), min_size=1, max_size=5), st.integers(2, 5))
def test_every_token_is_held_once_and_attention_costs_all_ranks_the_same(parts, ranks):
    lengths = [2 * ranks * size for size in parts]
    keys = np.concatenate([np.arange(length) + 1 for length in lengths])
    held = [held_tokens(lengths, rank, ranks) for rank in range(ranks)]
    assert sorted(np.concatenate(held)) == list(range(sum(lengths)))
    assert len({(len(mine), keys[mine].sum()) for mine in held}) == 1


def _measure(folder, job):
    from megatron_dgpo.models.mcore import policy

    def backward(self, *args, real=policy.Policy.backward):
        peak = peak_bytes(partial(real, self, *args), self.pg.device)
        (folder / f"{self.pg.context.size()}-{self.pg.context.rank()}").write_text(json.dumps([peak, projected]))

    def head_stats(hidden, *args, real=policy.head_stats, **options):
        projected.append(len(hidden))
        return real(hidden, *args, **options)

    policy.Policy.backward, policy.head_stats, projected = backward, head_stats, []


@pytest.mark.parametrize("recompute", [repeat("none"), "full"])
@pytest.mark.heavy
def test_two_context_ranks_need_at_most_three_fifths_of_the_memory(tmp_path, recompute, record_property):
    row = {"step": 1, "group": 0, "prompt_ids": [1], "response_ids": [n % 101 for n in range(2048)]}
    shape = {"hidden_size": 80, "num_attention_heads": 5, "num_key_value_heads": 1, "intermediate_size": 432}  # as 32B
    settings = replay_settings(tmp_path, [row | {"reward": n} for n in range(2)], num_hidden_layers=6, **shape)
    settings["model"]["max_positions"] = 4096
    settings["train"] = {"steps": 1, "max_tokens_per_microbatch": 2048, "recompute": recompute}
    for size in (1, 2):
        overrides = f"parallel.context={size}", f"output_dir={tmp_path}/run-{size}"
        assert train(settings, *overrides, prepare=partial(_measure, tmp_path)) == 0
    (whole, _), *halves = (json.loads((tmp_path / name).read_text()) for name in ("1-0", "2-0", "2-1"))
    record_property("share", share := max(peak for peak, _ in halves) / whole)
    assert share <= 0.6 and [projected for _, projected in halves] == [[1024, 1024]] * 2
    config, model = make_config(settings, overrides), read_architecture(settings["model"]["path"])[1]
    record_property(
        "planned",
        ratio := activation_bytes(Workload(config, model, model), config.parallel.layout, 0) / (share * whole),
    )
    assert 0.75 < ratio < 1.2


@pytest.mark.parametrize(
    "rope",
    [
        {"type": "yarn", "factor": 4.0, "original_max_position_embeddings": 32768},  # as Qwen's model cards have it
        {"rope_type": "yarn", "factor": 2.5},
        {"rope_type": "yarn", "factor": 8, "beta_fast": 16, "beta_slow": 2, "attention_factor": 1.1, "truncate": False},
    ],
)
def test_yarn_at_real_sizes_is_that_of_transformers(rope):
    sizes = {"hidden_size": 3584, "num_attention_heads": 28, "num_key_value_heads": 4, "num_hidden_layers": 1}
    config = sizes | {"model_type": "qwen2", "vocab_size": 9, "intermediate_size": 8, "rope_theta": 1e6}
    config |= {"max_position_embeddings": 32768, "rope_scaling": rope}
    written, shape = with_positions(config, None)
    assert shape.max_positions == written["max_position_embeddings"] == 32768 * rope["factor"]
    for one in (config, written):
        frequencies, factor = ROPE_INIT_FUNCTIONS["yarn"](AutoConfig.for_model(**json.loads(json.dumps(one))))
        torch.testing.assert_close(
            shape.yarn.stretch(1e6 ** (-torch.arange(64) / 64), 1e6), frequencies, rtol=1e-5, atol=0
        )
        assert shape.attention_scale == pytest.approx(factor**2 / 128**0.5)


@pytest.mark.parametrize("spelling", ["rope_parameters", "rope_scaling"])
def test_the_setting_reaches_the_trainer_the_engine_and_the_export(tmp_path, spelling):
    model = make_checkpoint(tmp_path / "model", tokenizer=True, vocab_size=326, max_position_embeddings=16)
    if spelling == "rope_scaling":
        edit_config(model, drop=["rope_parameters"], rope_theta=300.0, rope_scaling=None)
    settings = {
        "output_dir": str(tmp_path / "run"),
        "model": {"path": str(model), "dtype": "float32", "yarn": {"factor": 4}},
        "data": {"train": str(write_rows(tmp_path / "d.jsonl", [{"prompt": "1+" * 10, "answer": "0"}]))},
        "rollout": {"group_size": 2, "max_response_tokens": 40, "stop_token_ids": [], "record": True},
        "train": {"steps": 1, "prompts_per_step": 1, "lr": 0},
    }
    assert train(settings) == 0
    assert rows(tmp_path / "run/metrics.jsonl")[0]["rollout/logprob_gap"] < 1e-5
    row, exported = rows(tmp_path / "run/rollouts.jsonl")[0], oracle.load(tmp_path / "run/hf")
    scaled, plain = (
        (
            oracle.response_logits(one, row).log_softmax(-1)[range(40), row["response_ids"]]
            - torch.tensor(row["logprobs"])
        ).abs()
        for one in (exported, oracle.load(model))
    )
    assert scaled.max() < 1e-4 and plain.mean() > 0.1 and exported.config.max_position_embeddings == 64
    again = read_architecture(str(tmp_path / "run/hf"), ModelConfig(**settings["model"]))[1]
    assert again == read_architecture(str(tmp_path / "run/hf"))[1]  # as when the run is evaluated: not stretched twice
    for override, message in {
        "model.yarn.factor=5": "belongs to another model: policy.yarn.factor was 4.0 and is 5.0",
        "model.max_positions=65": "its YaRN ends at 64",
        "model.yarn=null": "needs 60 positions and the model has 16",
    }.items():
        with pytest.raises(DgpoError, match=message):
            prepare_job(make_config(settings, [override]))
