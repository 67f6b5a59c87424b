"""The manifest marks a checkpoint or a converted model as complete, and holds each file's size and CRC-32."""

import json
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.heartbeat import HEARTBEAT

FORMAT_VERSION = 2
MANIFEST = "manifest.json"
SHARD_SUFFIX = ".distcp"
_READ_BYTES = 2**22


class Damaged(DgpoError):
    pass


class Written(NamedTuple):
    """Describes a file as it was when it was written."""

    name: str
    size: int
    checksum: int


@dataclass(frozen=True)
class Manifest:
    folder: Path
    step: int  # A converted model has step 0.
    sizes: dict[str, int]
    checksums: dict[str, int]  # Format 1 has no checksums.
    state: dict[str, Any]

    @property
    def shards(self) -> list[str]:
        """Returns the shards' names, in the order of the ranks that wrote them."""
        return [name for name in self.sizes if name.endswith(SHARD_SUFFIX)]

    def check_sizes(self, names: Iterable[str]) -> None:
        with _reading(self.folder):
            for name in names:
                HEARTBEAT.beat()
                if (found := (self.folder / name).stat().st_size) != self.sizes[name]:
                    raise Damaged(f"{name} has {found} bytes instead of {self.sizes[name]}")

    def check_contents(self, names: Iterable[str]) -> None:
        with _reading(self.folder):
            for name in names:
                if name in self.checksums and file_checksum(self.folder / name) != self.checksums[name]:
                    raise Damaged(f"{name} does not match its checksum")

    def check_quickly(self) -> None:
        """Checks everything except the contents of the shards, which are too large for one process to read."""
        self.check_sizes(self.sizes)
        self.check_contents(name for name in self.sizes if not name.endswith(SHARD_SUFFIX))


def seal(folder: Path, step: int, state: dict[str, Any], shards: Iterable[Written]) -> None:
    """Writes the manifest. It hashes every file except the shards, which their writers have already hashed."""
    small = sorted(path for path in folder.iterdir() if path.suffix != SHARD_SUFFIX)
    files = [*(Written(path.name, path.stat().st_size, file_checksum(path)) for path in small), *shards]
    fields = {
        "format_version": FORMAT_VERSION,
        "step": step,
        "files": {file.name: file.size for file in files},
        "checksums": {file.name: file.checksum for file in files},
        "state": state,
    }
    body = json.dumps(fields, indent=1).removesuffix("\n}").encode()
    (folder / MANIFEST).write_bytes(body + _ending(body))


def read_manifest(folder: Path) -> Manifest:
    """Reads the manifest and verifies its own checksum. It opens no other file."""
    with _reading(folder):
        raw = (folder / MANIFEST).read_bytes()
    try:
        fields = json.loads(raw)
        version = fields["format_version"]
        # A flipped bit can change version 2 to 3. Unlike a real version 3, that file's checksum matches with a 2.
        as_ours = re.sub(rb'(?<="format_version": )\d+', b"%d" % FORMAT_VERSION, raw, count=1)
        if version > FORMAT_VERSION and not _is_intact(as_ours):
            raise DgpoError(
                f"{folder} has format version {version}, and this release reads up to {FORMAT_VERSION}; "
                "upgrade megatron-dgpo"
            )
        if (version != 1 or "checksums" in fields) and not _is_intact(raw):
            raise Damaged(f"{MANIFEST} does not match its checksum")
        return Manifest(folder, fields["step"], dict(fields["files"]), fields.get("checksums", {}), fields["state"])
    except (ValueError, KeyError, TypeError):
        raise Damaged(f"{MANIFEST} is unreadable") from None


def read_intact_manifest(folder: Path, damaged: Mapping[Path, str] | None) -> Manifest:
    """Returns the manifest after `check_quickly`. Raises `Damaged` if that fails, or if `damaged` lists the folder."""
    if damaged and folder in damaged:
        raise Damaged(damaged[folder])
    manifest = read_manifest(folder)
    manifest.check_quickly()
    return manifest


def file_checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while data := file.read(_READ_BYTES):
            checksum = zlib.crc32(data, checksum)
            HEARTBEAT.beat()
    return checksum


def _ending(body: bytes) -> bytes:
    """Returns the manifest's last field, a checksum of fixed length that covers every byte before it."""
    return b',\n "checksum": "%08x"\n}\n' % zlib.crc32(body)


def _is_intact(raw: bytes) -> bool:
    body = raw[: -len(_ending(b""))]
    return raw == body + _ending(body)


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise Damaged(f"{Path(error.filename).name} is missing") from None
    except OSError as error:  # The error may be temporary, so falling back would lose steps for no reason.
        raise DgpoError(f"cannot read the checkpoint {folder}: {error}") from None
