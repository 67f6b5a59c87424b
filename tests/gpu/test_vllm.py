"""vLLM beside the trainer on GPUs, where it is installed. It takes most of a GPU, so nothing else may run meanwhile."""

from contextlib import contextmanager
from importlib.util import find_spec

import pytest
import torch
from gpu.test_jobs import run_command
from rollout.engines.vllm_suite.jobs import small_job
from support import cuda, gpu
from support.ranks import rows
from support.spy import spy_on

from megatron_dgpo.rollout.engines.vllm.settings import vllm_lacks_a_gpu

_USABLE = find_spec("vllm") and not vllm_lacks_a_gpu() and not cuda.is_wanted()
pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not _USABLE, reason="needs vLLM")]


def _check_that_memory_is_handed_over():
    from megatron_dgpo.rollout.engines.vllm.replica import VllmReplica

    @contextmanager
    def serving(self, policy, real=VllmReplica.serving):
        with real(self, policy):
            awake, total = torch.cuda.mem_get_info()
            yield
        assert torch.cuda.mem_get_info()[0] - awake > total / 2

    VllmReplica.serving = serving


def check_the_gap(folder, mode, *overrides):
    settings = small_job(folder, "vllm" if mode == "colocated" else "vllm_server")
    overrides = [*overrides, "model.dtype=bfloat16", f"rollout.max_staleness={int(mode == 'overlapped')}"]
    spy_on(settings, overrides, _check_that_memory_is_handed_over if mode == "colocated" and gpu.IS_REAL else None)
    key = "rollout/probe_gap" if mode == "overlapped" else "rollout/logprob_gap"
    gaps = [row[key] for row in rows(folder / "run/metrics.jsonl")]
    assert len(gaps) == 4 and max(gaps) < 0.08


def test_on_one_gpu(tmp_path):
    check_the_gap(tmp_path, "colocated")


@pytest.mark.skipif(gpu.IS_REAL and torch.cuda.device_count() < 4, reason="needs 4 GPUs")
class TestOnFourGpus:
    @pytest.mark.parametrize("tensor", [1, 2])
    @pytest.mark.parametrize("mode", ["colocated", "served", "overlapped"])
    def test_the_engine_follows_the_trainer(self, tmp_path, mode, tensor):
        check_the_gap(tmp_path, mode, "parallel.pipeline=2", f"rollout.vllm.tensor={tensor}")

    def test_the_doctor_with_no_arguments(self):
        output, warnings = run_command("doctor")
        assert "all checks passed" in output and "TP2 x PP2" in output
        assert warnings == [] or not gpu.IS_REAL  # vLLM's CPU build reports where it binds its memory
