"""Messages through the store that a cluster uses."""

import pickle
import random
from datetime import timedelta

import msgspec
import pytest
import torch
import torch.distributed as dist
from checkpoints.spoiling import MakesFolder

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.mcore.checkpoint import write_snapshot
from megatron_dgpo.runtime.mailbox import Mailbox, gather_via_store
from megatron_dgpo.runtime.world import World


@pytest.fixture
def worlds():
    host = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    return [World(rank, 3, None, None, dist.PrefixStore("attempt0", host)) for rank in range(3)]


def test_reports_of_any_size_arrive_in_order_and_leave_no_key(worlds):
    reports, keys = [b"small", random.Random(0).randbytes(9 * 2**20), b""], worlds[0].store.num_keys()
    for _ in range(2):  # a name can be used again
        found = [gather_via_store(world, "step", bytes, reports[world.rank]) for world in reversed(worlds)]
        assert found == [[], [], reports]
        assert worlds[0].store.num_keys() == keys


def test_a_rank_that_never_reports_is_named(worlds, tmp_path):
    worlds[0].store.set_timeout(timedelta(seconds=0.3))
    write_snapshot([], tmp_path, worlds[2])
    with pytest.raises(DgpoError, match="rank 1 has not finished writing"):
        write_snapshot([], tmp_path, worlds[0])


def test_a_message_that_is_still_being_posted_holds_no_reader_up(worlds):
    writer, reader = (Mailbox(world.store, "box", torch.dtype, world.rank == 0) for world in (worlds[1], worlds[0]))
    writer.post(torch.bfloat16)
    worlds[2].store.add("box", 1)
    assert reader.take() == [torch.bfloat16]


def test_a_pickle_in_the_store_is_not_run(worlds, tmp_path):
    worlds[0].store.set("dgpo/written/step/1/0", b"\0" + pickle.dumps(MakesFolder(tmp_path / "ran")))
    with pytest.raises(msgspec.DecodeError):
        write_snapshot([], tmp_path / "step", worlds[0])
    assert not (tmp_path / "ran").exists()
