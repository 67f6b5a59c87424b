"""The record that marks a checkpoint, or a converted model, as whole."""

import json
import os
from pathlib import Path
from typing import Any

from megatron_dgpo.errors import DgpoError

FORMAT_VERSION = 1
MANIFEST = "manifest.json"


class Damaged(DgpoError):
    pass


def seal(folder: Path, step: int, state: dict[str, Any]) -> None:
    """The writers of the tensors have synced their own files."""
    sizes = {file.name: file.stat().st_size for file in sorted(folder.iterdir())}
    manifest = {"format_version": FORMAT_VERSION, "step": step, "files": sizes, "state": state}
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=1) + "\n")
    for path in (*(file for file in folder.iterdir() if file.suffix != ".distcp"), folder):
        sync(path)


def read_manifest(folder: Path, only_tensors: bool = False) -> dict[str, Any]:
    """Check the files' sizes, and return the state. A model's tokenizer and config.json are the user's to edit."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        if manifest["format_version"] > FORMAT_VERSION:
            raise DgpoError(
                f"{folder} has format version {manifest['format_version']}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade megatron-dgpo"
            )
        for name, size in manifest["files"].items():
            checked = not only_tensors or name.endswith((".distcp", ".metadata"))
            if checked and (found := (folder / name).stat().st_size) != size:
                raise Damaged(f"{name} has {found} bytes instead of {size}")
        return manifest["state"]
    except FileNotFoundError as error:
        raise Damaged(f"{Path(error.filename).name} is missing") from None
    except OSError as error:  # perhaps passing, so no reason to fall back and lose steps
        raise DgpoError(f"cannot read the checkpoint {folder}: {error}") from None
    except (ValueError, KeyError, TypeError):
        raise Damaged(f"{MANIFEST} is unreadable") from None


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
