"""Real vLLM samples a LoRA policy, and loads the adapter that a run leaves."""

import subprocess
import sys

import pytest
import torch
from rollout.engines.vllm_suite.jobs import errors, small_job
from support import adapters, oracle
from support.ranks import rows
from support.spy import spy_on

from megatron_dgpo.rollout.engines.vllm.settings import vllm_environment

LORA = "lora={rank: 8, alpha: 16}", "train.lr=0.005"


@pytest.mark.parametrize(
    ("engine", "tensor"),
    [pytest.param("vllm", 2, marks=pytest.mark.vllm), pytest.param("vllm_server", 1, marks=pytest.mark.long)],
)
def test_the_engine_and_peft_match_the_trainer_after_three_large_updates(tmp_path, engine, tensor, record_property):
    settings, export = small_job(tmp_path, engine), tmp_path / "run/exports/step-000003/adapter"
    layout = f"parallel.tensor={tensor}", f"rollout.vllm.tensor={tensor}"
    updates = spy_on(settings, [*LORA, *layout, "checkpoint.export_every=3"])
    models = [
        adapters.load(tmp_path / "model", export, one) for one in (updates[0]["adapter"], updates[1]["adapter"], None)
    ]
    recorded = rows(tmp_path / "run/rollouts.jsonl")
    for step, model in enumerate(models, 2):
        sampled = [row for row in recorded if row["step"] == step]
        record_property("worst", worst := torch.cat([errors(model, row) for row in sampled]).max().item())
        assert worst < 1e-4
        assert step == 2 or torch.cat([errors(models[step - 3], row) for row in sampled]).mean() > 0.1
    assert all(row["rollout/logprob_gap"] < 1e-4 for row in rows(tmp_path / "run/metrics.jsonl"))


SAMPLE = """
import json, sys
from vllm import LLM, SamplingParams
from vllm.lora.request import LoRARequest

model, adapter, result = sys.argv[1:]
small = {"enforce_eager": True, "kv_cache_memory_bytes": 2**24, "max_model_len": 64, "skip_tokenizer_init": True}
llm = LLM(model, enable_lora=True, dtype="bfloat16", logprobs_mode="processed_logprobs", **small)
sampling = SamplingParams(temperature=0.7, max_tokens=24, logprobs=0, seed=0, ignore_eos=True, detokenize=False)
(one,) = llm.generate({"prompt_token_ids": [5, 6, 7]}, sampling, lora_request=LoRARequest("run", 1, adapter))[0].outputs
logprobs = [found[token].logprob for token, found in zip(one.token_ids, one.logprobs)]
with open(result, "w") as file:
    json.dump({"prompt_ids": [5, 6, 7], "response_ids": list(one.token_ids), "logprobs": logprobs}, file)
"""


@pytest.mark.long
def test_vllm_loads_the_adapter_as_it_is(tmp_path, monkeypatch, record_property):
    spy_on(small_job(tmp_path, "transformers"), LORA)
    (tmp_path / "model/generation_config.json").unlink()
    for name, value in (vllm_environment() | {"VLLM_ENABLE_V1_MULTIPROCESSING": "0"}).items():
        monkeypatch.setenv(name, value)
    base, adapter = tmp_path / "model", tmp_path / "run/adapter"
    subprocess.run([sys.executable, "-c", SAMPLE, base, adapter, tmp_path / "sampled.json"], check=True, timeout=900)
    (row,) = rows(tmp_path / "sampled.json")
    adapted, plain = (errors(model, row).mean().item() for model in (adapters.load(base, adapter), oracle.load(base)))
    record_property("gaps", (adapted, plain))
    assert adapted < min(0.05, plain / 4)
