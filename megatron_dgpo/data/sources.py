"""Finds the data files of a source, which is a file, a folder, a glob or a data set on the Hugging Face hub."""

import glob
import re
from collections.abc import Callable
from pathlib import Path

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.hub import HUB

FORMATS = (".parquet", ".arrow", ".jsonl", ".ndjson", ".json", ".csv", ".tsv")
_NOT_DATA = ("dataset_info.json", "dataset_infos.json", "dataset_dict.json", "state.json")
_SPLITS = {
    split: re.compile(rf"(?<![a-z])({words})(ing|set|data)?(?![a-z])")
    for split, words in {"train": "train", "test": "test", "validation": "validation|valid|val|dev|eval"}.items()
}


def format_of(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def find_files(source: Path, held_out: bool, note: Callable[[str], None]) -> list[Path]:
    """Returns all matches of a glob, but only one split of a folder, so that no test set is trained on by accident."""
    if source.is_dir():
        return _one_split(source, str(source), held_out, note)
    if source.exists():
        return [source]
    if re.search(r"[*?\[]", str(source)):
        matches = sorted(map(Path, glob.glob(str(source), recursive=True)))  # noqa: PTH207 (it may be absolute)
        if files := [path for path in matches if _is_data(path)]:
            return files
        raise DgpoError(f"{source} matches no data file")
    if not re.fullmatch(r"[\w-][\w.-]*(/[\w.-]+)+", str(source)) or Path(source.parts[0]).exists():
        raise DgpoError(f"cannot read {source}: there is no such file or folder")
    found = _download(source)
    return [found] if found.is_file() else _one_split(found, str(source), held_out, note)


def _download(source: Path) -> Path:
    """Downloads OWNER/NAME[/PATH] from the hub. It fetches only data files, and never runs a loading script."""
    inner = "/".join(source.parts[2:])
    prefix = f"{inner}/" if inner else ""
    patterns = [f"{prefix}*{suffix}{packed}" for suffix in FORMATS for packed in ("", ".gz")]
    wanted = [inner] if format_of(Path(inner)) in FORMATS else patterns
    try:
        return HUB.fetch("/".join(source.parts[:2]), "dataset", wanted) / inner
    except DgpoError as error:
        raise DgpoError(f"cannot read {source}: there is no such file, and {error}") from None


def _is_data(path: Path) -> bool:
    return format_of(path) in FORMATS and path.name not in _NOT_DATA and path.is_file()


def _one_split(folder: Path, name: str, held_out: bool, note: Callable[[str], None]) -> list[Path]:
    splits: dict[str, list[Path]] = {}
    for path in sorted(filter(_is_data, folder.rglob("*"))):
        inner = path.relative_to(folder)
        if not any(part.startswith(".") for part in inner.parts):
            # A split in the file's name takes precedence over one in its folder's name.
            parts = reversed(inner.as_posix().lower().split("/"))
            marked = (split for part in parts for split, words in _SPLITS.items() if words.search(part))
            splits.setdefault(next(marked, "unmarked"), []).append(path)
    if not splits:
        raise DgpoError(f"{name} holds no data file ({', '.join(FORMATS)}, or any of them in gzip)")
    order = ("test", "validation", "unmarked") if held_out else ("train", "unmarked")
    chosen = next((split for split in order if split in splits), next(iter(splits)))
    if left := [str(path.relative_to(folder)) for split in splits if split != chosen for path in splits[split]]:
        shown = ", ".join(left[:3]) + (", ..." if len(left) > 3 else "")
        note(f"{name}: reading the {len(splits[chosen])} {chosen} file(s), and not {shown}; a glob can choose others")
    return splits[chosen]
