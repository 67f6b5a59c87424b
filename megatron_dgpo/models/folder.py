"""Find a Hugging Face checkpoint and check it from its headers, without reading a weight."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open

from megatron_dgpo.config import ParallelConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.shape import ModelShape, read_shape
from megatron_dgpo.models.weight_map import hf_shapes

WEIGHTS, INDEX = "model.safetensors", "model.safetensors.index.json"
# What an export carries over beside the weights and config.json.
COMPANIONS = (
    "generation_config.json",
    "tokenizer.json",
    "tokenizer.model",
    "tokenizer_config.json",
    "vocab.json",
    "merges.txt",
    "added_tokens.json",
    "special_tokens_map.json",
    "chat_template.jinja",
    "chat_template.json",
)


@dataclass(frozen=True)
class ModelFolder:
    path: Path
    config: dict[str, Any]
    """config.json, with any override applied."""
    shape: ModelShape
    files: dict[str, Path]
    """The file that holds each tensor."""

    @property
    def in_bfloat16(self) -> bool:
        return self.read(next(iter(hf_shapes(self.shape)))).get_dtype() == "BF16"

    def read(self, name: str) -> Any:
        """A lazy tensor: indexing it reads only that part of the file."""
        return safe_open(self.files[name], framework="pt").get_slice(name)


def open_model(source: str, parallel: ParallelConfig | None = None, max_positions: int | None = None) -> ModelFolder:
    """`source` is a folder or a hub id. Weights are downloaded only once the architecture and layout have passed."""
    with _blaming(source):
        config = read_json(_fetch(source, ["config.json"]) / "config.json")
        if max_positions:
            config["max_position_embeddings"] = max_positions
        shape = read_shape(config)
        if parallel:
            shape.check_layout(parallel.tensor, parallel.pipeline)
        path = _fetch(source, ["config.json", "model*.safetensors", INDEX, *COMPANIONS])
        return ModelFolder(path, config, shape, _tensor_files(path, shape))


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise DgpoError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise DgpoError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(content, dict):
        raise DgpoError(f"{path} must hold a JSON object")
    return content


@contextmanager
def _blaming(source: str) -> Iterator[None]:
    try:
        yield
    except DgpoError as error:
        raise DgpoError(f"model {source}: {error}") from None


def _fetch(source: str, patterns: list[str]) -> Path:
    path = Path(source).expanduser()
    if path.is_dir():
        return path
    if path.exists() or source.startswith(("/", ".", "~")) or source.count("/") > 1:
        raise DgpoError("there is no such folder")
    from huggingface_hub import snapshot_download

    try:
        return Path(snapshot_download(source, allow_patterns=patterns))
    except Exception as error:  # the hub's errors share no narrower base
        reason = str(error).strip().partition("\n")[0]
        raise DgpoError(f"there is no such folder, and the Hugging Face hub did not supply it: {reason}") from None


def _tensor_files(folder: Path, shape: ModelShape) -> dict[str, Path]:
    if (folder / WEIGHTS).exists():
        names = [WEIGHTS]
    elif (folder / INDEX).exists():
        names = sorted(set(read_json(folder / INDEX).get("weight_map", {}).values()))
    else:
        raise DgpoError(f"found neither {WEIGHTS} nor {INDEX}; only safetensors weights are read")

    expected, files = hf_shapes(shape), {}
    for file in (folder / name for name in names):
        try:
            with safe_open(file, framework="pt") as handle:
                found = {key: tuple(handle.get_slice(key).get_shape()) for key in handle.keys()}  # noqa: SIM118
        except (OSError, SafetensorError) as error:
            raise DgpoError(f"{file.name} is missing, cut short or damaged: {error}") from None
        for key, size in found.items():
            if key.endswith("rotary_emb.inv_freq"):  # derived, but saved by old versions of transformers
                continue
            if key not in expected and not (shape.tied and key == "lm_head.weight"):
                raise DgpoError(f"{file.name} holds {key}, which config.json gives no place")
            if size != expected.get(key, size):
                raise DgpoError(f"{key} has shape {list(size)}, but config.json implies {list(expected[key])}")
            files[key] = file
    if missing := [key for key in expected if key not in files]:
        raise DgpoError(f"the weights lack {missing[0]}" + (f" and {len(missing) - 1} more" if missing[1:] else ""))
    if shape.tied and "lm_head.weight" in files:
        head, table = (
            safe_open(files[key], "pt").get_slice(key)[:64] for key in ("lm_head.weight", next(iter(expected)))
        )
        if not head.equal(table):
            raise DgpoError("tie_word_embeddings is true, but lm_head.weight differs from the embedding; set it false")
    return files
