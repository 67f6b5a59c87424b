"""Converts a model between Hugging Face's format and Megatron's."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from rich.console import Console
from rich.progress import Progress
from torch import Tensor

from megatron_dgpo.checkpoints.manifest import read_manifest
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.model_files.export import write_folder
from megatron_dgpo.model_files.folder import ModelFolder, newest_policy, open_model
from megatron_dgpo.model_files.megatron_export import write_converted
from megatron_dgpo.model_files.megatron_files import MegatronFiles
from megatron_dgpo.model_files.weight_map import parameter_count

FORMATS = {"hf": "a Hugging Face folder", "megatron": "a Megatron checkpoint"}


def convert(source: str, target: Path, dtype: str | None = None, to: str | None = None) -> None:
    """Converts `source` into the other format. If `to` is given, it must name that format."""
    target = target.expanduser().resolve()
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise DgpoError(f"{target} already exists; remove it or choose another destination")
    model = open_model(newest_policy(source, print))
    direction = "hf" if isinstance(model.files, MegatronFiles) else "megatron"
    if to and to != direction:
        raise DgpoError(f"{source} is already {FORMATS[to]}")

    with Progress(console=Console(stderr=True), transient=True) as progress:
        advance = partial(progress.advance, progress.add_task("converting", total=parameter_count(model.shape)))
        if direction == "megatron":
            write_converted(model, target, dtype, advance)
        else:
            # A checkpoint holds fp32 main parameters, but the policy that generated was rounded to the run's dtype.
            trained_in = read_manifest(model.path).state.get("config", {}).get("model", {}).get("dtype")
            write_folder(_counted(model, advance), model, target, dtype or trained_in)
    print(f"converted {model.path} to {FORMATS[direction]}: {target}")


def _counted(model: ModelFolder, advance: Callable[[int], None]) -> Iterator[tuple[str, Tensor]]:
    for name, tensor in model.weights():
        yield name, tensor
        advance(tensor.numel())
