"""Opens a critic: either a classifier with one label, or a language model that gets a value head of zeros."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from megatron_dgpo.config.schema import ModelConfig, ParallelConfig
from megatron_dgpo.models.files.families import FAMILIES
from megatron_dgpo.models.files.folder import (
    ModelFolder,
    errors_name_model,
    fetch,
    open_model,
    read_config,
    with_positions,
)
from megatron_dgpo.models.files.safetensor_files import SafetensorFiles
from megatron_dgpo.models.files.shape import CriticShape
from megatron_dgpo.models.files.weight_map import hf_shapes

_CLASSIFIERS = ("ForTokenClassification", "ForSequenceClassification")


def read_critic_shape(source: str, settings: ModelConfig) -> tuple[dict[str, Any], CriticShape]:
    with errors_name_model(source):
        return _read_config(fetch(source), settings)


def _read_config(folder: Path, settings: ModelConfig) -> tuple[dict[str, Any], CriticShape]:
    config = read_config(folder)
    placed, shape = with_positions(config | {"architectures": None} if _classifies(config) else config, settings)
    return placed | {"architectures": config.get("architectures")}, CriticShape.of(shape)


def open_critic(source: str, parallel: ParallelConfig, settings: ModelConfig) -> ModelFolder:
    config, shape = read_critic_shape(source, settings)
    if _classifies(config):
        with errors_name_model(source):
            shape.check_layout(parallel)
            path = fetch(source, weights=True)
            config, shape = _read_config(path, settings)  # The weights may be from an older, cached revision.
            files = SafetensorFiles(path, shape)
        folder, present = ModelFolder(path, config, shape, files), set(files.tensors)
    else:
        folder, present = open_model(source, parallel, settings), set()
        config, shape = _read_config(folder.path, settings)
    zeros = {name: size for name, size in hf_shapes(shape).items() if name.startswith("score.") and name not in present}
    exported = config | {
        "architectures": [FAMILIES[config["model_type"]].architecture.replace("ForCausalLM", _CLASSIFIERS[0])],
        "id2label": {"0": "value"},
        "label2id": {"value": 0},
        "classifier_dropout": 0.0,
        "tie_word_embeddings": False,
    }
    files_with_head: Any = _WithZeros(folder.files, zeros)
    return replace(folder, config=exported, shape=shape, files=files_with_head)


def _classifies(config: dict[str, Any]) -> bool:
    return any(str(name).endswith(_CLASSIFIERS) for name in config.get("architectures") or ())


@dataclass(frozen=True)
class _WithZeros:
    files: Any
    zeros: dict[str, tuple[int, ...]]

    def read(self, name: str) -> Any:
        return torch.zeros(self.zeros[name]) if name in self.zeros else self.files.read(name)

    def dtype(self, name: str) -> torch.dtype:
        return self.files.dtype(name)
