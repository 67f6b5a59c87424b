"""The recipes that use vLLM, on its V2 model runner with asynchronous scheduling and chunked prefill, as on CUDA."""

import os
from functools import partial

import numpy as np
import pytest
import torch
from rehearsal.recipes import RECIPES, assert_trained_evaluated_and_resumed, distinct, model_of, shrink, write_inputs
from support.marks import repeat
from support.ranks import redirect, rows, run_ranks
from support.runs import train
from support.stop_texts import first_stop

from megatron_dgpo.config.loading import load_config, make_config
from megatron_dgpo.models.files.folder import open_model
from megatron_dgpo.rollout.engines.interface import Request
from megatron_dgpo.training.job import prepare_job

pytestmark = pytest.mark.runner
BLOCK = 32
EVERYTHING = {"AsyncScheduler on runner V2", "chunked prefill", "preemption", "abort"}
# Between them, these two have all that the engine does for any recipe. The recipes themselves follow as long tests.
IN_CI = [
    pytest.param("dgpo_32b_fast.yaml", [], id="colocated-tp2-fp8"),
    pytest.param(
        "qwen3_30b_a3b.yaml",
        ["rollout={engine: vllm_server, max_staleness: 1, at_staleness_bound: wait, routes: true, vllm: {tensor: 1}}"],
        id="served-mixture-with-routes",
    ),
]


def _engine_settings(config):
    settings, critic = shrink(config), config.algorithm.spec.needs_critic
    return (
        None
        if config.rollout.engine == "transformers"
        else (model_of(config), settings["model"], settings["rollout"], critic)
    )


LONG = [repeat(name, [], id=name) for name in distinct(_engine_settings)]


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def strained(recipe, folder, blocks):
    """The prompts all but fill a block, so a response needs another, and the KV cache has too few of them."""
    settings = shrink(recipe)
    write_inputs(recipe, folder, prompt_tokens=BLOCK - 2)
    settings["parallel"] |= {"data": 1} if recipe.parallel.tensor > 1 else {}
    settings["rollout"] |= {"max_sequences": 6, "record": True}
    settings["rollout"]["vllm"]["options"] |= {
        "enable_chunked_prefill": True,
        "max_num_batched_tokens": 3 * BLOCK // 2,
        "block_size": BLOCK,
        "num_gpu_blocks_override": blocks + 1,  # vLLM keeps one for itself
    }
    return settings


def _overfill(job):
    """The dispatcher would admit only what the KV cache can hold, and the scheduler only what a step needs."""
    from megatron_dgpo.rollout import keep_rate
    from megatron_dgpo.rollout.engines import load_balancer

    load_balancer._FILL = load_balancer._FULL = 100
    keep_rate.KeepRateEstimator.chances = lambda self: [0.5] * (self.size + 1)
    redirect("log")


@pytest.mark.parametrize(("name", "overrides"), IN_CI + LONG)
def test_a_recipe_trains_evaluates_saves_and_resumes(name, overrides, tmp_path):
    recipe = load_config(RECIPES[name], overrides)
    settings = strained(recipe, tmp_path, blocks=4)
    for change in ("train.steps=1", "rollout.max_staleness=0"):  # only an on-policy step aborts its surplus
        assert train(settings, change, prepare=_overfill) == 0, (tmp_path / "log").read_text()
    largest_gap = 0.3 if recipe.rollout.quantization else 0.1
    assert_trained_evaluated_and_resumed(tmp_path / "run", (tmp_path / "log").read_text(), largest_gap)
    events = set((tmp_path / "scheduler-events").read_text().splitlines())
    assert events == EVERYTHING
    assert all(("routes" in row) == recipe.rollout.routes for row in rows(tmp_path / "run/rollouts.jsonl"))


def _check_a_stop_text(replica, tokenizer):
    """The next decode step is already in flight when the scheduler sees the text, and its token must be dropped."""

    def sample():
        replica.add(99, Request(np.full(3, 5, np.int32), 1, 1.0, 1.0, 6))
        while not (ended := replica.step()):
            pass
        return ended[0][1]

    free = sample().response_ids
    replica.stop_texts = [text for n in (1, 2, 3) if (text := tokenizer.decode(free[n : n + 2])) and text.isascii()]
    stopped, end = sample(), first_stop(tokenizer.backend, free, replica.stop_texts)
    assert end and stopped.response_ids.tolist() == free[:end].tolist() and not stopped.truncated
    replica.stop_texts = []


def _abort_then_diverge(job, world):
    from megatron_dgpo.rollout.engines.vllm.replica import VllmReplica
    from megatron_dgpo.training.evaluation.standalone import _SavedWeights

    def add(keys):
        for key in keys:
            replica.add(key, Request(np.full(BLOCK + 1, key % 100, np.int32), key, 1.0, 1.0, 6))

    def finish():
        while replica.requests:
            replica.step()

    redirect("log")
    weights = _SavedWeights(job.policy, job.policy.read("model.norm.weight")[:].dtype, world.device)
    replica = VllmReplica(job.policy, job.config, job.source, weights, world)
    with replica.serving(weights):
        _check_a_stop_text(replica, job.source.tokenizer)
        add(range(8))
        replica.step()
        replica.abort(range(8))
        free = replica.core.scheduler.kv_cache_manager.block_pool.free_block_queue.get_all_free_blocks
        add(range(10, 16))  # these evict the cached prompts that were freed first
        finish()
        first, second = world.gather([(block.block_id, block.block_hash) for block in free()])
        assert first == second
        add(range(100, 108))  # the aborted prompts return
        finish()
        print("the ranks agreed after the aborts", flush=True)
        if world.rank == 1:
            replica.llm.reset_prefix_cache()
        add([207])
        finish()


def test_tensor_parallel_ranks_agree_after_aborts_and_name_a_divergence(tmp_path):
    settings = strained(load_config(RECIPES["dgpo_32b.yaml"]), tmp_path, blocks=16)
    roomy = "rollout={max_sequences: 8, stop_token_ids: []}", "rollout.vllm.options.max_num_batched_tokens=512"
    job = prepare_job(make_config(settings, roomy))
    assert run_ranks(2, partial(_abort_then_diverge, job)) == 1
    *_, agreed, error = (tmp_path / "log").read_text().splitlines()
    assert agreed == "the ranks agreed after the aborts", (tmp_path / "log").read_text()
    assert error.startswith("error: the tensor-parallel ranks of a vLLM replica have scheduled different batches")
    assert f"1 tokens of 1 requests on rank 0, {BLOCK + 1} tokens of 1 requests on rank 1" in error


@pytest.mark.parametrize("own", ["{}", "{compilation_config: {cudagraph_mode: PIECEWISE}}", "{compilation-config: 3}"])
def test_vllm_takes_the_options_for_cuda_and_none_of_them_needs_nvcc(own, tmp_path, monkeypatch):
    from vllm import EngineArgs, envs
    from vllm.utils.argparse_utils import FlexibleArgumentParser

    from megatron_dgpo.rollout.engines.vllm import process, settings

    recipe = load_config(RECIPES["dgpo_32b.yaml"], [f"rollout.vllm.options={own}"])
    write_inputs(recipe, tmp_path)
    with monkeypatch.context() as on_cuda:
        on_cuda.setattr(torch.cuda, "is_available", lambda: True)
        options = settings.engine_options(open_model("model"), recipe, longest_prompt=8)
        command, variables = process.server_command(options, "127.0.0.1", 1), process.server_environment("key")
    served, _ = EngineArgs.add_cli_args(FlexibleArgumentParser()).parse_known_args(command[3:])
    for arguments in (EngineArgs(**options), EngineArgs.from_cli_args(served)):
        compilation = arguments.compilation_config
        assert compilation.pass_config.fuse_allreduce_rms is False and arguments.tensor_parallel_size == 4
        assert (compilation.cudagraph_mode is None and compilation.mode is None) == (own == "{}")
    monkeypatch.setattr(os, "environ", variables)
    assert not envs.environment_variables["VLLM_ALLREDUCE_USE_FLASHINFER"]()
    assert not envs.environment_variables["VLLM_USE_FLASHINFER_SAMPLER"]()


def test_vllm_quantises_a_mixtures_experts_for_triton_and_leaves_its_router_and_head(tmp_path, monkeypatch):
    """vLLM's CPU build has no kernels for FP8 experts, so this asks vLLM what it would build on CUDA."""
    from vllm import EngineArgs
    from vllm.model_executor.layers.fused_moe import RoutedExperts
    from vllm.model_executor.layers.fused_moe.router.gate_linear import GateLinear
    from vllm.model_executor.layers.linear import QKVParallelLinear
    from vllm.model_executor.layers.quantization.online.base import OnlineQuantizationConfig
    from vllm.model_executor.layers.vocab_parallel_embedding import ParallelLMHead
    from vllm.utils.argparse_utils import FlexibleArgumentParser

    from megatron_dgpo.rollout.engines.vllm import process, settings

    recipe = load_config(RECIPES["qwen3_30b_a3b.yaml"], ["rollout.quantization=fp8"])
    write_inputs(recipe, tmp_path)
    with monkeypatch.context() as on_cuda:
        on_cuda.setattr(torch.cuda, "is_available", lambda: True)
        options = settings.engine_options(open_model("model"), recipe, longest_prompt=8)
        command = process.server_command(options, "127.0.0.1", 1)
    served, _ = EngineArgs.add_cli_args(FlexibleArgumentParser()).parse_known_args(command[3:])
    layers = {"self_attn.qkv_proj": QKVParallelLinear, "mlp.experts": RoutedExperts, "mlp.gate": GateLinear}
    layers = {f"model.layers.0.{name}": kind for name, kind in layers.items()} | {"lm_head": ParallelLMHead}
    for arguments in (EngineArgs(**options), EngineArgs.from_cli_args(served)):
        resolve = OnlineQuantizationConfig(arguments.quantization_config).resolve_quant_method_cls
        methods = [(found := resolve(kind, name)) and found[-1].__name__ for name, kind in layers.items()]
        assert methods == ["Fp8PtpcOnlineLinearMethod", "Fp8PtpcOnlineMoEMethod", None, None]
        assert arguments.moe_backend == "triton"
