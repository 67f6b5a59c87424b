"""What `rollout.quantization` brings with it, and where it is refused. vllm_suite/test_fp8.py runs it."""

import pytest
import torch

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.families import read_shape
from megatron_dgpo.rollout.engines.vllm import settings
from megatron_dgpo.rollout.engines.vllm.quantization import check_quantization
from megatron_dgpo.training.planning.generation_time import generation_seconds
from megatron_dgpo.training.planning.memory import Workload, engine_memory
from megatron_dgpo.training.planning.responses import Responses

QWEN_32B = {"model_type": "qwen2", "vocab_size": 152064, "hidden_size": 5120, "intermediate_size": 27648}
QWEN_32B |= {"num_hidden_layers": 64, "num_attention_heads": 40, "num_key_value_heads": 8}
DENSE, MIXTURE = read_shape(QWEN_32B), read_shape(QWEN_32B | {"model_type": "qwen3_moe"})


def config(*overrides):
    rollout = {"engine": "vllm", "quantization": "fp8"}
    return make_config(
        {"output_dir": "-", "model": {"path": "-"}, "data": {"train": "-"}, "rollout": rollout}, overrides
    )


@pytest.mark.parametrize(
    ("overrides", "cap", "gap"),
    [
        ([], 2, 0.5),
        (["rollout.max_staleness=1"], 2, 0.5),
        (["rollout={engine: replay, replay_path: recorded}"], 2, 0.5),  # a replay repeats the run's correction
        (["algorithm.old_logprobs=engine"], None, 0.5),
        (["algorithm.importance_cap=5", "rollout.max_logprob_gap=null"], 5, None),
        (["rollout.quantization=null"], None, 0.2),
    ],
)
def test_it_brings_the_correction_and_a_wider_limit_unless_they_are_set(overrides, cap, gap):
    made = config(*overrides)
    assert (made.algorithm.importance_cap, made.rollout.max_logprob_gap) == (cap, gap)


@pytest.mark.parametrize(
    ("override", "shape", "on_cpus", "message"),
    [
        ("rollout.engine=transformers", DENSE, True, "needs rollout.engine: vllm"),
        ("rollout.top_p=0.9", DENSE, True, "rollout.quantization turns the cap on"),
        ("model.dtype=float32", DENSE, False, "set model.dtype=bfloat16"),
        ("rollout.vllm.options={quantization: fp8}", DENSE, False, "cannot set quantization"),
        ("rollout.vllm.options={moe-backend: cutlass}", MIXTURE, False, "cannot set moe_backend"),
        ("seed=0", MIXTURE, True, "CPU build cannot run a mixture"),
    ],
)
def test_what_cannot_work_is_refused(override, shape, on_cpus, message):
    with pytest.raises(DgpoError, match=message):
        check_quantization(config(override), shape, on_cpus)


def test_a_gpu_without_fp8_is_refused_on_the_nodes_that_run_vllm(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "get_device_capability", [(8, 9), (8, 0)].__getitem__)
    remote = config("rollout={engine: vllm_server, server: {urls: 'http://127.0.0.1:8000'}}")
    for arguments in ([config()], [config("rollout.engine=vllm_server")], [remote, True]):
        with pytest.raises(DgpoError, match=r"GPU 1 of .* has 8\.0"):
            settings.check_vllm_device(*arguments)
    settings.check_vllm_device(remote)
    settings.check_vllm_device(config("rollout.quantization=null"))


def test_the_plan_gives_the_saved_memory_to_the_kv_cache_and_assumes_the_published_speed():
    fp8, plain = (Workload(config(f"rollout.quantization={kind}"), DENSE, DENSE) for kind in ("fp8", "null"))
    memory, before = (engine_memory(work, 120 * 10**9) for work in (fp8, plain))
    # Qwen's model card gives 31.0 billion parameters without the embeddings, which are two tables in bf16.
    assert memory["engine weights"] == pytest.approx(31.0e9 + 2 * 2 * 152064 * 5120, rel=0.01)
    assert sum(memory.values()) == sum(before.values())
    fast, slow = (generation_seconds(work, Responses(400, 1024, 1), 1, 120 * 10**9) for work in (fp8, plain))
    assert slow / fast == pytest.approx(1.12)
