"""Reports through the store that a cluster uses."""

import random
from datetime import timedelta

import pytest
import torch.distributed as dist

from megatron_dgpo.checkpoints.reports import collect_reports, send_report
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.launch.world import World


@pytest.fixture
def worlds():
    host = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    return [World(rank, 3, None, None, dist.PrefixStore("attempt0", host)) for rank in range(3)]


def test_reports_of_any_size_arrive_in_order_and_leave_no_key(worlds):
    reports, keys = [b"small", random.Random(0).randbytes(9 * 2**20), b""], worlds[0].store.num_keys()
    for world in reversed(worlds):
        send_report(world, "step", reports[world.rank])
    assert collect_reports(worlds[0], "step") == reports
    assert worlds[0].store.num_keys() == keys


def test_a_rank_that_never_reports_is_named(worlds):
    send_report(worlds[0], "step", b"done")
    worlds[0].store.set_timeout(timedelta(seconds=0.3))
    with pytest.raises(DgpoError, match="rank 1 has not finished writing"):
        collect_reports(worlds[0], "step")
