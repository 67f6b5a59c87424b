"""Reads and writes a LoRA adapter in PEFT's format, which vLLM loads too."""

import json
import math
import re
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

from safetensors import safe_open
from safetensors.torch import save_file

from megatron_dgpo.config.lora import PROJECTIONS
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.merging import Adapter, LazyTensors
from megatron_dgpo.models.files.safetensor_files import Stored, read_header
from megatron_dgpo.models.files.shape import Lora, ModelShape
from megatron_dgpo.models.files.weight_map import adapter_shapes
from megatron_dgpo.runtime.jsonl import read_json

CONFIG, WEIGHTS = "adapter_config.json", "adapter_model.safetensors"
ADAPTER = "adapter"
"""This is the name of the adapter's folder, in a run's folder or in an export."""
_PREFIX, _BASE_IDENTITY = "base_model.model.", "dgpo_base_identity"
# Any other key that is set asks for a variant of LoRA. A list of allowed keys also refuses PEFT's future variants.
_PLAIN_KEYS = {
    *("peft_type", "r", "lora_alpha", "use_rslora", "init_lora_weights", "bias", "lora_dropout"),
    *("target_modules", "exclude_modules", "layers_pattern", "task_type", "inference_mode", "ensure_weight_tying"),
    *("base_model_name_or_path", "revision", "auto_mapping", "peft_version"),
    *("megatron_core", "qalora_group_size", "eva_config", "runtime_config"),
}
_PLAIN_INITS = (True, False, "gaussian", "eva", "orthogonal")  # Others, such as PiSSA, change the base's weights.
_MERGE = "merge it into its base with PEFT's merge_and_unload(), and give that model as model.path"


def read_peft(folder: Path, shape: ModelShape) -> Adapter:
    """Reads an adapter for a model of this shape, and refuses any that plain LoRA would compute differently."""
    config = read_json(folder / CONFIG)
    _refuse_variants(config)
    rank, alpha = config.get("r", 8), config.get("lora_alpha", 8)
    if type(rank) is not int or rank < 1 or type(alpha) not in (int, float) or not 0 < alpha < math.inf:
        raise DgpoError(f"r and lora_alpha must be positive numbers, not {rank!r} and {alpha!r}")
    file = folder / WEIGHTS
    tensors = {key.removeprefix(_PREFIX): Stored(file, key, size) for key, size in read_header(file).items()}
    found = {match[1] for name in tensors if (match := re.search(r"(\w+)\.lora_A\.weight$", name))}
    if config.get("use_rslora"):  # Its scale is alpha / sqrt(rank).
        alpha *= math.sqrt(rank)
    lora = Lora(rank, float(alpha), tuple(name for name in PROJECTIONS if name in found))
    expected = adapter_shapes(replace(shape, lora=lora))
    for name, tensor in tensors.items():
        if name not in expected:
            raise DgpoError(f"it holds {name}, and only the projections outside the experts can be adapted; {_MERGE}")
        if tensor.shape != expected[name]:
            raise DgpoError(
                f"{name} has shape {list(tensor.shape)}, but r and the model imply {list(expected[name])}; "
                "give the adapter's own base as model.path"
            )
    missing = [name for name in expected if name not in tensors] if tensors else ["every matrix"]
    if missing:
        raise DgpoError(f"it lacks {missing[0]}, and every layer must have the same adapters; {_MERGE}")
    base, metadata = str(config.get("base_model_name_or_path") or ""), safe_open(file, "pt").metadata() or {}
    return Adapter(lora, LazyTensors(tensors, tensors.__getitem__), base, metadata.get(_BASE_IDENTITY, ""))


def _refuse_variants(config: dict[str, Any]) -> None:
    variants = {key: value for key, value in config.items() if value and key not in _PLAIN_KEYS}
    for key, plain in (("peft_type", ("LORA",)), ("bias", ("none",)), ("init_lora_weights", _PLAIN_INITS)):
        if config.get(key, plain[0]) not in plain:
            variants = {key: config[key]} | variants
    for key, value in variants.items():
        named = " (DoRA)" if key == "use_dora" else ""
        raise DgpoError(f"{key}: {json.dumps(value)[:80]}{named} is not supported, only plain LoRA; {_MERGE}")


def write_peft(adapter: Adapter, folder: Path) -> None:
    lora = adapter.lora
    config = {
        "peft_type": "LORA",
        "task_type": "CAUSAL_LM",
        "base_model_name_or_path": adapter.base,
        "r": lora.rank,
        "lora_alpha": int(lora.alpha) if lora.alpha.is_integer() else lora.alpha,
        "target_modules": lora.targets,
        "lora_dropout": 0.0,
        "bias": "none",
    }
    folder.mkdir(exist_ok=True)
    (folder / CONFIG).write_text(json.dumps(config, indent=2) + "\n")
    tensors = {_PREFIX + name: tensor.cpu().contiguous() for name, tensor in adapter.tensors.items()}
    save_file(tensors, folder / WEIGHTS, metadata={"format": "pt", _BASE_IDENTITY: adapter.base_identity})
    shutil.copymode(folder / CONFIG, folder / WEIGHTS)  # safetensors ignores the umask
