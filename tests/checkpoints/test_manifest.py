"""The manifest's own checksum detects damage to it."""

import pytest

from megatron_dgpo.checkpoints import manifest
from megatron_dgpo.checkpoints.manifest import MANIFEST, Damaged, Written, read_manifest, seal
from megatron_dgpo.errors import DgpoError


def test_every_flipped_bit_is_damage_and_none_passes_for_another_version(tmp_path):
    (tmp_path / "config.json").write_text("{}")
    seal(tmp_path, 4, {"data": {"drawn": 8}}, [Written("__0_0.distcp", 10, 1234)])
    assert read_manifest(tmp_path).state == {"data": {"drawn": 8}}
    with (tmp_path / MANIFEST).open("r+b", buffering=0) as file:
        for place, byte in enumerate(file.read()):
            for bit in range(8):
                file.seek(place)
                file.write(bytes([byte ^ 1 << bit]))
                with pytest.raises(Damaged, match=MANIFEST):
                    read_manifest(tmp_path)
            file.seek(place)
            file.write(bytes([byte]))


def test_a_sealed_newer_version_is_refused_and_not_taken_for_damage(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(manifest, "FORMAT_VERSION", 3)
        seal(tmp_path, 4, {}, [])
    with pytest.raises(DgpoError, match="format version 3") as caught:
        read_manifest(tmp_path)
    assert not isinstance(caught.value, Damaged)
