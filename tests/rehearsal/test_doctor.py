"""The doctor on the pretended GPU. Its float64 oracle also holds the CUDA branches to the right gradient."""

import os
import re
import subprocess
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import pytest
from rehearsal.recipes import RECIPES, shrink, write_inputs
from support import te
from support.marks import repeat
from support.ranks import redirect, run_ranks

from megatron_dgpo.commands.doctor import miniature
from megatron_dgpo.config.loading import load_config, make_config

pytestmark = pytest.mark.device
# These checks do not depend on the layers, so CI runs them only with the torch-native ones.
once_in_ci = pytest.mark.long if te.on_path() else pytest.mark.device


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    """A libcuda.so.1 whose functions do nothing. With it, Triton really compiles and loads its C module."""
    folder, triton = tmp_path_factory.mktemp("driver"), Path(find_spec("triton").origin).parent
    names = set(re.findall(r"CUDAAPI (cu\w+)", (triton / "backends/nvidia/include/cuda.h").read_text()))
    source = "".join(
        f"void {name}{version}(void) {{}}\n" for name in names for version in ("", "_v2") if "_v" not in name
    )
    command = ["gcc", "-shared", "-fPIC", "-xc", "-", "-o", folder / "libcuda.so.1"]
    subprocess.run(command, input=source, text=True, check=True)
    return {"TRITON_LIBCUDA_PATH": str(folder), "LD_LIBRARY_PATH": str(folder), "TRITON_CACHE_DIR": str(folder)}


def _examine(small, variables, fault, world):
    from megatron_dgpo.commands.doctor import examination

    os.chdir(small.output_dir.parent)
    os.environ.update(variables)
    redirect("log")
    # At a GPU's sizes, these two would take minutes.
    examination.check_products = examination.describe_speeds = examination.measure_speeds = lambda *_: None
    if fault:
        fault()
    examination.examine(small, world)


def examine(name, folder, variables, *overrides, fault=None):
    """Returns the doctor's exit status and its output. The transformers engine takes the place of vLLM."""
    recipe = load_config(RECIPES[name])
    chunks = make_config(shrink(recipe), overrides).parallel.chunks
    write_inputs(recipe, folder, layers=2 * chunks)  # each chunk of two pipeline stages needs a layer
    paths = f"model.path={folder}/model", f"output_dir={folder}/run"
    if recipe.model.reference_path:
        paths += (f"model.reference_path={folder}/teacher",)
    run = make_config(shrink(recipe), [*paths, "data.max_prompt_tokens=40", "train.max_tokens_per_microbatch=64"])
    small = miniature.shrink(
        make_config(run.model_dump(mode="json"), [*overrides, "rollout.engine=transformers"]), None
    )
    small = replace(small, real=(run.model_copy(update={"parallel": small.config.parallel}), small.real[1]))
    status = run_ranks(small.config.parallel.ranks, partial(_examine, small, variables, fault))
    return status, (folder / "log").read_text()


@pytest.mark.parametrize(
    ("name", "layout"),
    [
        repeat("dgpo_32b_64k.yaml", "parallel={tensor: 1, data: 1}", when=te.on_path()),
        repeat("one_node.yaml", "parallel={data: 1}", when=te.on_path()),
        repeat("distill_7b.yaml", "parallel={tensor: 1, data: 1}"),
        repeat("lora_32b.yaml", "parallel={data: 1}", when=not te.on_path()),
        repeat("qwen3_30b_a3b.yaml", "parallel={data: 1}", when=te.on_path()),
        repeat("addition/config.yaml", "parallel={data: 2, chunks: 2}"),
    ],
)
def test_it_passes_every_check_that_a_gpu_gets(name, layout, driver, tmp_path):
    status, log = examine(name, tmp_path, driver, layout)
    assert status == 0 and "all checks passed" in log, log
    assert "Triton compiles and loads its C module" in log and "device NVIDIA H20" in log
    assert ("Transformer Engine's cuDNN" if te.on_path() else "torch's variable-length flash attention") in log
    assert ("with and without shared prompts" in log) == (
        name not in ("dgpo_32b_64k.yaml", "qwen3_30b_a3b.yaml", "distill_7b.yaml")
    )
    assert ("after 4 updates and wake-ups, 0.00 GB stays reserved" in log) == (name != "addition/config.yaml")


def _a_table_keeps_its_segment():
    """The pretended allocator has no segments, so this says that one of 30 GB stays while a table is cached."""
    import torch

    from megatron_dgpo.models.mcore import models, policy

    def backward(self, *args, real=policy.Policy.backward):
        self.table = torch.ones(8, device="cuda")
        real(self, *args)

    def offloaded(self, real=models.Models.offloaded):
        torch.cuda.memory_reserved = lambda _: torch.cuda.memory_allocated() + 30e9 * hasattr(self.policy, "table")
        return real(self)

    policy.Policy.backward, models.Models.offloaded = backward, offloaded


@once_in_ci
def test_it_fails_if_memory_that_vllm_needs_stays_reserved(driver, tmp_path):
    one_rank = "parallel={tensor: 1, data: 1}"
    status, log = examine("dgpo_7b.yaml", tmp_path, driver, one_rank, fault=_a_table_keeps_its_segment)
    assert status == 1 and "keeps about 30 GB reserved on rank 0" in log and "vLLM leaves only 28.8 GB" in log, log


@once_in_ci
def test_it_fails_without_a_c_compiler(driver, tmp_path):
    status, log = examine("one_node.yaml", tmp_path, driver | {"CC": "/absent/gcc"}, "parallel.data=1")
    assert status == 1 and re.search(r"^error: Triton cannot compile on .*/absent/gcc", log, re.MULTILINE), log


def _check_compilers(variables, options, log, world):
    from megatron_dgpo.commands.doctor.compilers import check_compilers

    os.environ.update(variables, CUDA_HOME="/absent")
    redirect(log)
    print(check_compilers(load_config(RECIPES["dgpo_32b.yaml"], [f"rollout.vllm.options={options}"]), world))


@once_in_ci
@pytest.mark.parametrize(
    ("variables", "options", "status", "text"),
    [
        ({}, "{}", 0, "no setting needs nvcc', [])"),
        ({"VLLM_ALLREDUCE_USE_FLASHINFER": "1"}, "{}", 1, "FLASHINFER=1 makes vLLM compile FlashInfer's kernels"),
        ({}, "{attention_backend: FLASHINFER}", 1, "has no /absent/bin/nvcc"),
        ({}, "{quantization: fp8}", 0, "vLLM may compile kernels"),
    ],
)
def test_it_asks_for_nvcc_only_when_a_setting_needs_it(variables, options, status, text, driver, tmp_path):
    assert run_ranks(1, partial(_check_compilers, driver | variables, options, tmp_path / "log")) == status
    assert text in (tmp_path / "log").read_text()
