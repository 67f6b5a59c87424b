"""These helpers damage a checkpoint."""

import os

from megatron_dgpo.checkpoints.manifest import MANIFEST, Written, file_checksum, read_manifest, seal


def flip(path, after=None):
    """Flips one bit, in the middle of the file or in the byte that follows the text `after`."""
    data = bytearray(path.read_bytes())
    data[data.index(after) + len(after) if after else len(data) // 2] ^= 1
    path.write_bytes(data)


def reseal(folder):
    """Writes a new manifest, as someone would who had changed a file on purpose."""
    old = read_manifest(folder)
    (folder / MANIFEST).unlink()
    shards = [Written(name, (folder / name).stat().st_size, file_checksum(folder / name)) for name in old.shards]
    seal(folder, old.step, old.state, shards)


class MakesFolder:
    """Creates a folder when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)
