"""Compares the index and the shards with torch's own records, and with a count of every element."""

import io
import pickle
import sys
import zlib

import numpy as np
import pytest
import torch
from checkpoints.spoiling import MakesFolder, flip
from hypothesis import given
from hypothesis import strategies as st
from torch.distributed.checkpoint import FileSystemReader, filesystem, metadata

from megatron_dgpo.checkpoints.manifest import Written, file_checksum
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.convert import convert
from megatron_dgpo.models.files.folder import open_model
from megatron_dgpo.models.files.index import read_index, write_index
from megatron_dgpo.models.files.shards import Block, Box, Shard, covers_exactly, read_block, write_shard
from megatron_dgpo.runtime.heartbeat import HEARTBEAT


@given(st.lists(st.integers(1, 5), min_size=1, max_size=3), st.randoms(use_true_random=True))
def test_the_cover_check_agrees_with_counting(shape, rng):
    boxes = [np.array([[0] * len(shape), shape])]
    for _ in range(8):
        box, axis = rng.choice(boxes), rng.randrange(len(shape))
        boxes.append(rest := box.copy())
        box[1, axis] = rest[0, axis] = rng.randint(*box[:, axis])
    boxes = np.array(boxes)
    assert covers_exactly(boxes[:, 0], boxes[:, 1], shape)
    for _ in range(20):  # a moved box keeps the total volume
        moved, counts = boxes.copy(), np.zeros(shape, int)
        box, axis = moved[rng.randrange(len(moved))], rng.randrange(len(shape))
        box[:, axis] += rng.randint(-box[0, axis], shape[axis] - box[1, axis])
        for low, high in moved:
            counts[tuple(map(slice, low, high))] += 1
        assert covers_exactly(moved[:, 0], moved[:, 1], shape) == (counts == 1).all()


def ragged(rows):
    """Each row is cut at another column, and lies in a shard of its own, beyond 4 GB."""
    shards = []
    for row in range(rows):
        whole, name, cut = (rows, rows + 1), f"__{row}_0.distcp", row + 1
        boxes = Box("w", whole, (row, 0), (1, cut)), Box("w", whole, (row, cut), (1, rows + 1 - cut))
        blocks = [Block(box, torch.bfloat16, name, 2**33 + n, row, 2**32 - 1 - row) for n, box in enumerate(boxes)]
        shards.append(Shard(Written(name, 0, 0), blocks))
    return shards


def test_torch_reads_the_index_as_its_own_records(tmp_path):
    blocks = [block for shard in ragged(300) for block in shard.blocks]
    write_index(tmp_path, ragged(300))
    found = FileSystemReader(tmp_path).read_metadata()
    chunks = [metadata.ChunkStorageMetadata(torch.Size(one.box.corner), torch.Size(one.box.size)) for one in blocks]
    tensor = metadata.TensorStorageMetadata(metadata.TensorProperties(torch.bfloat16), torch.Size((300, 301)), chunks)
    assert found.state_dict_metadata == {"w": tensor} and type(found.state_dict_metadata["w"].size) is torch.Size
    assert found.storage_data == {
        metadata.MetadataIndex("w", one.box.corner): filesystem._StorageInfo(one.file, one.offset, one.length)
        for one in blocks
    }
    assert read_index(tmp_path)["w"].blocks == blocks


def test_a_missing_or_repeated_piece_stops_the_save(tmp_path):
    shards = ragged(4)
    for wrong in (shards[1:], [*shards, shards[0]], [shards[1], *shards[1:]]):
        with pytest.raises(DgpoError, match="pieces of w do not cover it exactly once"):
            write_index(tmp_path, wrong)
    assert not list(tmp_path.iterdir())


def test_the_lines_run_for_an_index_grow_no_faster_than_its_pieces(tmp_path):
    def lines(shards):
        count, before = 0, sys.gettrace()

        def trace(*_):
            nonlocal count
            count += 1
            return trace

        sys.settrace(trace)
        try:
            write_index(tmp_path, shards)
            read_index(tmp_path)
        finally:
            sys.settrace(before)
        return count

    assert lines(ragged(800)) < 4 * lines(ragged(200))


def test_a_writer_hashes_what_reaches_the_file_and_saves_only_the_view(tmp_path):
    table, path = torch.randn(1000, 50), tmp_path / "shard"
    shard = write_shard(path, [(Box("w", (4, 50), (row, 0), (2, 50)), table[row : row + 2]) for row in (0, 2)])
    assert shard.file == ("shard", path.stat().st_size, file_checksum(path)) and shard.file.size < table.nbytes / 10
    assert torch.cat([read_block(tmp_path, block) for block in shard.blocks]).equal(table[:4])


def test_verifying_and_loading_beat_as_they_go(tmp_path):
    shard = write_shard(tmp_path / "shard", [(Box("w", (3, 2**20), (0, 0), (3, 2**20)), torch.zeros(3, 2**20))])
    start = HEARTBEAT.beats
    file_checksum(tmp_path / "shard")
    verified = HEARTBEAT.beats
    read_block(tmp_path, shard.blocks[0])
    assert start + 3 <= verified < HEARTBEAT.beats


def test_a_block_cannot_run_code(tmp_path):
    torch.save(MakesFolder(tmp_path / "ran"), data := io.BytesIO())
    (tmp_path / "shard").write_bytes(raw := data.getvalue())
    with pytest.raises(DgpoError, match="not a plain tensor"):
        read_block(tmp_path, Block(Box("w", (1,), (0,), (1,)), torch.float32, "shard", 0, len(raw), zlib.crc32(raw)))
    assert not (tmp_path / "ran").exists()


def test_an_index_may_name_nothing_else_of_torch(tmp_path):
    (tmp_path / ".metadata").write_bytes(pickle.dumps(torch.load))
    with pytest.raises(DgpoError, match=r"refers to torch\.serialization\.load"):
        read_index(tmp_path)


def test_a_converted_folder_may_have_its_tokenizer_edited_but_not_its_index(tiny_model, tmp_path):
    convert(str(tiny_model), folder := tmp_path / "converted")
    (folder / "tokenizer.json").write_text("{}")
    torch.testing.assert_close(*(dict(open_model(str(one)).weights()) for one in (folder, tiny_model)), rtol=0, atol=0)
    flip(folder / ".metadata")
    with pytest.raises(DgpoError, match=r"\.metadata is damaged.*does not match its checksum"):
        open_model(str(folder))
