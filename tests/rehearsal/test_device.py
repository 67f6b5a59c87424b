"""Every recipe on the pretended GPU. `model.layer_spec: auto` takes Transformer Engine when that is on the path."""

import json
import os
from functools import partial

import pytest
from rehearsal.recipes import RECIPES, assert_trained_evaluated_and_resumed, distinct, model_of, shrink, write_inputs
from support import te
from support.checkpoints import make_checkpoint
from support.marks import repeat
from support.ranks import PRELOAD, redirect, rows, run_ranks

from megatron_dgpo.config.loading import load_config, make_config
from megatron_dgpo.runtime.local import run_local
from megatron_dgpo.runtime.placement import Placement

pytestmark = pytest.mark.device


def _code_path(config):
    """Two recipes take the same path if they differ only in real numbers that are not 0, such as tau."""
    settings = shrink(config)
    del settings["model"]["max_positions"], settings["rollout"]["vllm"]  # neither changes what runs here
    return model_of(config), json.loads(json.dumps(settings), parse_float=lambda text: bool(float(text)))


def _layers(config):
    """Returns what Transformer Engine sees of a recipe. It is not used in fp32, and never sees the objective."""
    settings = shrink(config)
    switches = {name: value for name, value in settings["train"].items() if isinstance(value, bool | str)}
    seen = model_of(config), settings["model"]["yarn"], settings["parallel"], config.algorithm.spec.needs_critic
    return (*seen, switches, config.lora.is_on) if config.model.dtype == "bfloat16" else None


# The largest LoRA recipe stands for the smaller ones. Transformer Engine's fused permutation takes minutes in Triton's
# interpreter, so CI rehearses the mixture only with the torch-native layers.
REPEATS = {"lora_1.5b.yaml", "lora_7b.yaml", "pipeline/rl.yaml", "pipeline/distill.yaml"}
# Without vLLM the first is dgpo_32b.yaml, and the others differ from a recipe in CI only in their reward or a scalar.
REPEATS |= {"dgpo_32b_overlapped.yaml", "dapo_math.yaml", "countdown.yaml", "paper/7b_kappa_0.0.yaml"}
if te.on_path():
    REPEATS |= {"qwen3_30b_a3b.yaml", "distill_7b.yaml", "dgpo_32b.yaml", "dgpo_32b_fast.yaml", "addition/config.yaml"}
IN_CI = set(distinct(_layers if te.on_path() else _code_path)) - REPEATS
EVERY_RECIPE = [repeat(name, when=name not in IN_CI) for name in RECIPES]


def _train_and_resume(settings, colocated, folder, world):
    from rehearsal.watch import watch_memory

    from megatron_dgpo.models.mcore.gpt import uses_transformer_engine
    from megatron_dgpo.training.job import prepare_job
    from megatron_dgpo.training.trainer import train

    os.chdir(folder)
    redirect("log")
    model = make_config(settings).model
    assert world.device.type == "cuda"
    assert uses_transformer_engine(model, world.device) == (te.on_path() and model.dtype == "bfloat16")
    watch_memory(colocated)
    # A tiny model needs no recomputation, so the second run asks for what the real one would get.
    for overrides in (["train.steps=1"], ["train.recompute=1"] if settings["train"]["recompute"] == "auto" else []):
        train(prepare_job(make_config(settings, overrides), Placement(*(world.rank, world.size) * 2)), world)
        world.barrier()


@pytest.mark.parametrize("name", EVERY_RECIPE)
def test_a_recipe_trains_evaluates_saves_and_resumes(name, tmp_path):
    recipe = load_config(RECIPES[name])
    settings, colocated = shrink(recipe), recipe.rollout.engine == "vllm"
    settings["rollout"] |= {"engine": "transformers", "max_staleness": 0, "quantization": None}
    if te.on_path() and recipe.parallel.expert > 1:  # its fused permutation is very slow in Triton's interpreter
        settings["parallel"]["data"] = 1
    if name.startswith("paper/"):  # these differ from dgpo_7b.yaml and dgpo_32b.yaml in the objective, not the layout
        settings["parallel"] |= {"tensor": 1, "pipeline": 1, "chunks": 1, "data": 1 + ("ppo" in name)}
        settings["rollout"]["vllm"]["tensor"] = 1
    write_inputs(recipe, tmp_path)
    status = run_ranks(make_config(settings).parallel.ranks, partial(_train_and_resume, settings, colocated, tmp_path))
    log = (tmp_path / "log").read_text()
    assert status == 0, log
    assert_trained_evaluated_and_resumed(tmp_path / "run", log, largest_gap=0.1)
    assert ("perf/reserved_unallocated_gb" in rows(tmp_path / "run/metrics.jsonl")[-1]) == colocated


def _train_each(settings, each, folder, world):
    from megatron_dgpo.training.job import prepare_job
    from megatron_dgpo.training.trainer import train

    os.chdir(folder)
    redirect("log")
    for overrides in each:
        train(prepare_job(make_config(settings, overrides), Placement(*(world.rank, world.size) * 2)), world)
        world.barrier()


@pytest.mark.parametrize("layout", [repeat("{context: 2}", when=te.on_path())])
def test_the_settings_that_no_recipe_has_and_a_branch(tmp_path, layout):
    recipe = load_config(RECIPES["pipeline/rl.yaml"], ["model={dtype: bfloat16, reference_path: teacher}"])
    write_inputs(recipe, tmp_path)
    own = [
        f"parallel={layout}",
        "algorithm={kl_coef: 0.1, kl_estimator: exact, exact_divergence: forward_kl, entropy_coef: 0.01}",
        "data={train: [{path: train.jsonl, weight: 3}, {path: eval.jsonl, system_prompt: Hi}], eval: {}}",
        "train={prompts_per_step: 2, ppo_epochs: 2, decay_norms_and_biases: true}",
        "rollout.top_k=50",
    ]
    each = [own, [*own, "output_dir=branch", "checkpoint.start_from=run/checkpoints/step-000001"]]
    assert run_ranks(2, partial(_train_each, shrink(recipe), each, tmp_path)) == 0, (tmp_path / "log").read_text()
    (_, unbroken), (branch,) = (rows(tmp_path / name / "metrics.jsonl") for name in ("run", "branch"))
    assert branch["grad_norm"] == unbroken["grad_norm"] > 0 and branch["kl/exact"] == unbroken["kl/exact"] > 0


@pytest.mark.parametrize("head_size", [repeat(size, when=te.on_path()) for size in (12, 32)])
def test_prompts_are_shared_only_if_the_kernel_also_takes_the_critics_heads(tmp_path, head_size):
    recipe = load_config(RECIPES["paper/7b_ppo.yaml"])
    write_inputs(recipe, tmp_path, prompt_tokens=40)
    make_checkpoint(tmp_path / "critic", vocab_size=326, **model_of(recipe) | {"head_dim": head_size})
    own = [
        "model.layer_spec=torch",
        "parallel={tensor: 1, pipeline: 1, chunks: 1, data: 1}",
        "rollout={engine: transformers, group_size: 4}",
        "critic={path: critic, steps_alone: 0}",
        "train={steps: 1, share_prompts: true}",
        "data.eval={}",
    ]
    assert run_ranks(1, partial(_train_each, shrink(recipe), [own], tmp_path)) == 0, (tmp_path / "log").read_text()
    assert (rows(tmp_path / "run/metrics.jsonl")[0]["perf/shared_prompt_saving"] > 0) == (head_size == 32)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"DGPO_SHARE_GPUS": "1"}, ""),
        ({}, "this node has 1 GPUs, but the launcher started 2 ranks"),
        ({"SLURM_LOCALID": "0"}, "Duplicate GPU detected"),  # srun should have shown each task another GPU
    ],
)
def test_ranks_share_a_gpu_only_if_that_is_asked_for(variables, message, tmp_path):
    work = _SetsVariables(variables | {"DGPO_PRETEND_CUDA": "1"}, tmp_path / "log")
    assert run_local(work, 2, preload=PRELOAD) == (1 if message else 0)
    assert message in (tmp_path / "log").read_text()


class _SetsVariables:
    """A rank unpickles its work before it takes a device, so that is when this changes the environment."""

    def __init__(self, variables, log):
        self.variables, self.log = variables, log

    def __setstate__(self, state):
        os.environ.update(state["variables"])
        redirect(state["log"])

    def __call__(self, world):
        assert world.gather((world.device.index, os.environ["NCCL_SOCKET_IFNAME"])) == [(0, "lo")] * 2
