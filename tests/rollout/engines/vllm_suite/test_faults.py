"""Faults that a real server cannot be made to show on demand, from a stand-in on loopback."""

import json
import threading
import time
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import torch
from rollout.engines.vllm_suite.jobs import small_job

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.config.schema import RolloutConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rollout.engines.event_loop import EventLoop
from megatron_dgpo.rollout.engines.interface import Request
from megatron_dgpo.rollout.engines.manager import Workload
from megatron_dgpo.rollout.engines.vllm.link import WeightLink, buckets
from megatron_dgpo.rollout.engines.vllm.startup import _not_ready
from megatron_dgpo.rollout.fixed import FixedRequests
from megatron_dgpo.runtime.world import World
from megatron_dgpo.training.job import prepare_job

pytestmark = pytest.mark.vllm
CHOICE = {
    "token_ids": [5],
    "logprobs": {"content": [{"logprob": -1}]},
    "finish_reason": "stop",
    "weight_versions": None,
}


@contextmanager
def stand_in(behave=lambda count: 200):
    """`behave(n)` gives the status of the nth POST, and may take its time. Yields the address and the routes seen."""
    posts = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self, status=200):
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps({"choices": [CHOICE], "world_size": 2}).encode())

        def do_POST(self):
            posts.append((self.path, json.loads(self.rfile.read(int(self.headers["Content-Length"])))))
            self.do_GET(behave(len(posts)))

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", posts
        finally:
            server.shutdown()


def complete(urls, count=1, slots=1, prepare=lambda pool: None, **server):
    from megatron_dgpo.rollout.engines.vllm.pool import ServerPool
    from megatron_dgpo.rollout.engines.vllm.served_manager import ServedManager

    pool, done = ServerPool(urls, "key", RolloutConfig(max_sequences=slots, server=server), [0], print), {}
    source = FixedRequests([Request(np.array([1]), n, 1, 1, 4) for n in range(count)], done.__setitem__)
    with closing(EventLoop()) as loop:
        loop.run(pool.open())
        try:
            loop.call(prepare, pool)
            ServedManager(Workload(source), pool, World(0, 1, torch.device("cpu"), None, None), loop).run()
        finally:
            loop.run(pool.close())
    return [done[n] for n in range(count)]


def test_errors_and_timeouts_are_retried():
    with stand_in(lambda n: 500 if n == 1 else time.sleep(4 * (n == 2)) or 200) as (url, posts):
        assert complete([url], request_timeout_seconds=2)[0].response_ids.tolist() == [5]
    assert len(posts) == 3


@pytest.mark.parametrize(("status", "attempts", "message"), [(500, 3, "failed 3 times"), (400, 1, "refused a request")])
def test_retries_are_bounded(status, attempts, message):
    with stand_in(lambda n: status) as (url, posts), pytest.raises(DgpoError, match=message):
        complete([url], retries=2)
    assert len(posts) == attempts


def test_a_server_that_looks_healthy_but_fails_every_request_is_given_up():
    with stand_in(lambda n: 500) as (broken, wasted), stand_in() as (sound, served):
        assert len(complete([broken, sound], count=5)) == 5
    assert (len(wasted), len(served)) == (3, 5)


def test_a_run_whose_servers_died_between_requests_ends_and_says_so():
    with stand_in() as (url, posts), pytest.raises(DgpoError, match=r"every vLLM server is dead.*killed"):
        complete([url], prepare=lambda pool: pool._mark_dead(pool.servers[0], "killed"))
    assert not posts


def test_the_least_loaded_server_goes_first():
    with stand_in() as (one, first), stand_in() as (other, second):
        complete([one, other], count=4, slots=10)
    assert (len(first), len(second)) == (2, 2)
    with stand_in(lambda n: time.sleep(2) or 200) as (slow, few), stand_in() as (quick, many):
        complete([slow, quick], count=12)
    assert len(few) < len(many) and len(few) + len(many) == 12


def test_a_server_without_protection_is_refused():
    with stand_in() as (url, _), pytest.raises(DgpoError, match="answers without the secret"):
        _not_ready(url, "key", 5)


def test_a_link_gives_up_on_a_server_that_never_joins():
    with stand_in() as (url, posts):
        link = WeightLink(url, "key", 1, torch.device("cpu"))
        link.begin()
        link.send([("w", torch.zeros(2))])
        link.finish(1)
    assert "could not be refreshed" in link.death
    assert [route.partition("?")[0] for route, _ in posts] == ["/pause", "/init_weight_transfer_engine"]


def test_the_nccl_handshake_in_order_and_as_vllm_parses_it(monkeypatch):
    """Only the NCCL library is replaced. The messages go through vLLM's own classes for them."""
    from vllm.distributed.device_communicators import pynccl_wrapper
    from vllm.distributed.weight_transfer import nccl_common, nccl_engine

    unique, sent = bytes(range(128)), []

    class Library:
        def ncclGetUniqueId(self):
            return pynccl_wrapper.ncclUniqueId.from_buffer_copy(unique)

    class Communicator:
        def __init__(self, identity, rank, size, device):
            assert (identity, rank, size) == (unique, 0, 3)

        def broadcast(self, tensor, src, stream):
            sent.append(tuple(tensor.shape))

    monkeypatch.setattr(pynccl_wrapper, "NCCLLibrary", Library)
    monkeypatch.setattr(nccl_common, "uid_init_process_group", Communicator)
    monkeypatch.setattr(WeightLink, "_gloo", WeightLink._nccl)
    with stand_in() as (url, posts):
        link = WeightLink(url, "key", 30, torch.device("cpu"))
        link.begin()
        link.send([("a", torch.zeros(2, 3, dtype=torch.bfloat16)), ("b", torch.zeros(4, dtype=torch.bfloat16))])
        link.finish(7)
    steps = "pause?mode=keep&clear_cache=true init_weight_transfer_engine start_weight_update update_weights"
    assert [route[1:] for route, _ in posts] == [*steps.split(), "finish_weight_update", "resume"]
    init = nccl_common.NCCLWeightTransferInitInfo(**posts[1][1]["init_info"])
    assert (init.nccl_unique_id_bytes, init.rank_offset, init.world_size, init.packed) == (unique, 1, 3, False)
    update = nccl_engine.NCCLWeightTransferUpdateInfo(**posts[3][1]["update_info"])
    assert (list(map(tuple, update.shapes)), update.dtype_names) == (sent, ["bfloat16"] * 2)


def test_buckets_are_bounded():
    tensors = [(str(n), torch.zeros(size, dtype=torch.uint8)) for n, size in enumerate([4, 5, 2, 30, 1])]
    assert [[name for name, _ in bucket] for bucket in buckets(tensors, 10)] == [["0", "1"], ["2"], ["3"], ["4"]]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["rollout.vllm.tensor=3"], "must divide the model's 4 attention heads"),
        (["rollout.vllm.tensor=2", "rollout.engine=vllm"], "must divide the job's 1 rank"),
        (["rollout.vllm.options.logprobs-mode=raw_logprobs"], "cannot set logprobs_mode"),
        (["rollout.server.urls=http://127.0.0.1:1"], "set DGPO_SERVER_SECRET"),
    ],
)
def test_refusals(tmp_path, overrides, message):
    with pytest.raises(DgpoError, match=message):
        prepare_job(make_config(small_job(tmp_path, "vllm_server"), overrides))
