"""Shrinks a run's configuration to a tiny random model with the same layout, dtypes, layer spec and engine."""

import json
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file

from megatron_dgpo.config.algorithm import AlgorithmConfig
from megatron_dgpo.config.engines import ENGINES
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.config.schema import Config, ParallelConfig, ServerConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.families import FAMILIES, read_shape
from megatron_dgpo.models.files.folder import read_architecture, reference_shape
from megatron_dgpo.models.files.lora import adapted_shapes, starting_adapter
from megatron_dgpo.models.files.peft_files import ADAPTER, write_peft
from megatron_dgpo.models.files.safetensor_files import WEIGHTS
from megatron_dgpo.models.files.shape import ModelShape
from megatron_dgpo.models.files.weight_map import hf_shapes
from megatron_dgpo.rollout.engines.vllm.settings import vllm_lacks_a_gpu
from megatron_dgpo.runtime.jsonl import append_jsonl
from megatron_dgpo.runtime.placement import Placement
from megatron_dgpo.training.checks import check_devices
from megatron_dgpo.training.job import Job, open_inputs
from megatron_dgpo.training.resolve import resolve_layout

OBJECTIVE = {"tau": 0.1, "kappa": 0.5}
TEMPERATURE = 0.7
_VOCABULARY, _GROUP_SIZE, _LORA_RANK = 331, 4, 8
_KV_CACHE_TOKENS = 512  # four long prompts fill the KV cache, so a response's second token forces a preemption
_LONG_PROMPT = 127


@dataclass(frozen=True)
class Miniature:
    config: Config
    """This is the tiny run's configuration, with placeholders for its paths."""
    architecture: dict[str, Any]
    notes: list[str]
    output_dir: Path | None
    """This is the real run's output folder."""
    real: tuple[Config, ModelShape] | None
    """These are the real run's settings at this layout and its model's shape, or None if it cannot be split so."""
    own_loss: AlgorithmConfig | None = None
    """This has the terms of the run's loss that DGPO's lacks, if there are any."""


def shrink(run: Config | None, place: Placement | None) -> Miniature:
    """Returns a tiny version of `run`. The default is bf16, vLLM if it can run here, and up to TP2 x PP2."""
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    ranks = place.size if place else gpus or 4
    spread = {"tensor": 2 if ranks % 2 == 0 else 1, "pipeline": 2 if ranks % 4 == 0 else 1}
    parallel: dict[str, Any] = spread
    lora: dict[str, Any] = {}
    head_size = 128 if gpus else 32
    model, family, tied = {}, "qwen2", False
    engine = "vllm" if find_spec("vllm") else "transformers"
    engine_tensor, options = 1, {}
    notes = []
    if run:
        run = run.for_training()
        original, shape = read_architecture(run.model.path, run.model)
        shape, _ = adapted_shapes(run, shape)
        lora = {"rank": _LORA_RANK, "alpha": 2 * _LORA_RANK, "targets": list(shape.lora.targets)} if shape.lora else {}
        head_size, family, tied = max(32, shape.head_size), original["model_type"], shape.tied
        model, parallel = run.model.model_dump(include={"dtype", "layer_spec"}), run.parallel.model_dump()
        engine = run.rollout.engine if run.rollout.engine_spec.generates else "transformers"
        engine_tensor, options = run.rollout.vllm.tensor, run.rollout.vllm.options
        if not place and run.parallel.ranks > ranks:
            parallel |= spread | {"data": None, "chunks": 1, "context": 1}
            if run.parallel.context > 1 and ranks % 2 == 0:  # CP replaces PP, or else TP
                parallel |= {"context": 2, "pipeline": 1, "tensor": spread["pipeline"]}
            parallel["expert"] = math.gcd(run.parallel.expert, ranks // parallel["pipeline"])
            engine_tensor = math.gcd(engine_tensor, ranks, 2)
            notes.append("the run's layout needs more ranks than this machine has, so a smaller one is checked")
    elif vllm_lacks_a_gpu():
        engine = "transformers"
        notes.append("this vLLM needs a GPU and there is none, so the transformers engine is checked in its place")
    if ENGINES[engine].on_servers and gpus:  # it shares GPUs with the last ranks, but NCCL keeps it off rank 0's
        engine_tensor = math.gcd(engine_tensor, gpus // 2)
        if gpus == 1:
            engine, engine_tensor = "transformers", 1
            notes.append("a server needs a second GPU, so the transformers engine is checked in its place")
    startup_seconds = (run.rollout.server if run else ServerConfig()).startup_seconds
    block = options.get("block_size") or (16 if gpus else 128)
    options = options | {"num_gpu_blocks_override": max(2, _KV_CACHE_TOKENS // block) + 1}
    if gpus and not place and not parallel.get("data"):
        least = ParallelConfig(**parallel).layout
        parallel["data"] = gpus // least.ranks * least.data
    settings = {
        "output_dir": "-",
        "model": model | {"path": "-"},
        "lora": lora,
        "parallel": parallel | {"timeout_minutes": 10 + math.ceil(startup_seconds / 60)},
        "data": {"train": "-"},
        "algorithm": OBJECTIVE | {"importance_cap": None},  # the dense gradient has no correction for the engine
        "reward": {"workers": 1},
        "rollout": {
            "engine": engine,
            "group_size": _GROUP_SIZE,
            "max_response_tokens": 16,
            "max_sequences": 7,  # few CUDA graphs to capture
            "temperature": TEMPERATURE,
            "routes": bool(run and run.rollout.routes),
            "quantization": run.rollout.quantization if run and ENGINES[engine].can_quantize else None,
            "max_logprob_gap": None,  # the doctor has a stricter check of its own
            "stop_token_ids": list(range(0, _VOCABULARY, 16)),
            "vllm": {"tensor": engine_tensor, "memory_fraction": 0.2, "options": options},
            "server": {"startup_seconds": startup_seconds},
        },
        "train": {
            "prompts_per_step": max(2, -(-ranks // _GROUP_SIZE)),  # at least one response from every replica
            "max_tokens_per_microbatch": max(64, ParallelConfig(**parallel).layout.token_multiple),
            "share_prompts": not run or run.train.share_prompts,
            "recompute": run.train.recompute if run and run.train.recompute in ("none", "full") else 1,
        },
    }
    config = make_config(settings)
    layout = resolve_layout(config.parallel, place)
    check_devices(config, layout, place)
    config = config.changed(parallel={"data": layout.data})
    kv_heads = math.lcm(config.parallel.tensor, engine_tensor, 2)
    architecture = {
        "model_type": family,
        "vocab_size": _VOCABULARY,
        "hidden_size": 2 * kv_heads * head_size,
        "intermediate_size": 64 * kv_heads,
        "num_hidden_layers": max(2, config.parallel.pipeline * config.parallel.chunks),
        "num_attention_heads": 2 * kv_heads,
        "num_key_value_heads": kv_heads,
        "head_dim": head_size,
        "max_position_embeddings": 256,
        "tie_word_embeddings": tied,
    }
    real = None
    if run:
        window = {key: value for key, value in original.items() if key == FAMILIES[family].window_key}
        architecture |= _features(shape, config) | window
        with suppress(DgpoError):
            for one in (shape, reference_shape(run, shape)):
                one.check_layout(config.parallel)
            real = run.changed(parallel=config.parallel), shape
    return Miniature(
        config, architecture, notes, run.output_dir if run else None, real, _own_loss(run) if run else None
    )


def _own_loss(run: Config) -> AlgorithmConfig | None:
    """Returns algorithm settings that test the run's exact KL, entropy, distillation or SFT loss, or None if unused.

    The coefficients are large, so that the policy gradient cannot hide an error in these terms.
    """
    spec, terms = run.algorithm.spec, dict[str, Any]()
    if spec.differentiates_reference:
        terms |= {"kl_coef": 1, "kl_estimator": "exact", "exact_divergence": run.algorithm.exact_divergence}
    if spec.entropy_coef:
        terms["entropy_coef"] = 0.5
    if not spec.uses_reward:
        return AlgorithmConfig(name=run.algorithm.name, **terms)
    return AlgorithmConfig.model_validate(OBJECTIVE | terms) if terms else None


def _features(shape: ModelShape, config: Config) -> dict[str, Any]:
    """Returns the config.json entries for a small version of the real model's experts and YaRN."""
    features: dict[str, Any] = {}
    if shape.yarn:
        features["rope_scaling"] = {"rope_type": "yarn", "factor": 16.0, "original_max_position_embeddings": 16}
    if shape.experts:
        count = math.lcm(config.parallel.expert, 4)
        features |= {
            "num_experts": count,
            # bf16 and float64 would choose differently among experts that are nearly tied, so there all are taken.
            "num_experts_per_tok": 2 if config.model.dtype == "float32" else count,
            "moe_intermediate_size": 64 * config.rollout.vllm.tensor,
            "norm_topk_prob": shape.experts.normalised,
        }
    return features


def build_job(miniature: Miniature, folder: Path) -> Job:
    """Builds the tiny job. Each rank writes the same files to its own folder, so no shared file system is needed."""
    from megatron_dgpo.commands.demo.build import byte_tokenizer

    _write_model(miniature.architecture, folder / "policy", drift=0)
    _write_model(miniature.architecture, folder / "reference", drift=0.4)
    byte_tokenizer().save_pretrained(folder / "policy")
    append_jsonl(folder / "data.jsonl", ({"prompt": f"{n * 7919} +", "answer": "0"} for n in range(1, 257)))
    append_jsonl(folder / "long.jsonl", ({"prompt": f"{n} ".ljust(_LONG_PROMPT, "+"), "answer": "0"} for n in range(8)))
    settings: dict[str, Any] = miniature.config.model_dump() | {
        "output_dir": folder,
        "data": {"train": [folder / "data.jsonl"], "eval": {"long": folder / "long.jsonl"}},
    }
    settings["model"] |= {"path": str(folder / "policy"), "reference_path": str(folder / "reference")}
    if miniature.config.lora.is_on:  # The adapter then makes the policy differ from the reference, which is its base.
        _write_adapter(miniature, folder / ADAPTER)
        settings["model"]["reference_path"], settings["lora"]["path"] = None, str(folder / ADAPTER)
    return open_inputs(make_config(settings))


def _write_adapter(miniature: Miniature, folder: Path) -> None:
    """Writes a LoRA adapter with random A and B. The usual initial B = 0 would make the gradient of A zero."""
    new = starting_adapter(miniature.config.lora, read_shape(miniature.architecture), 0)
    assert new
    generator = torch.Generator()
    sizes = {name: tensor.shape for name, tensor in new.tensors.items()}
    tensors = {name: 0.4 * torch.randn(size, generator=generator) / size[1] ** 0.5 for name, size in sizes.items()}
    write_peft(replace(new, tensors={name: tensor.bfloat16() for name, tensor in tensors.items()}), folder)


def _write_model(architecture: dict[str, Any], folder: Path, drift: float) -> None:
    """Writes a random model. Norms and biases are random too, since constant ones would hide mistakes."""
    shape, generator, tensors = read_shape(architecture), torch.Generator().manual_seed(0), {}
    for name, size in hf_shapes(shape).items():
        noise, other = torch.randn(2, *size, generator=generator)
        scale = 0.3 if len(size) == 1 else size[1] ** -0.5
        mean = 1 if "norm" in name else 0
        tensors[name] = ((noise + drift * other) * scale + mean).bfloat16()
    folder.mkdir()
    save_file(tensors, folder / WEIGHTS)
    (folder / "config.json").write_text(
        json.dumps(architecture | {"architectures": [FAMILIES[architecture["model_type"]].architecture]})
    )
