"""Starts a tiny vLLM server on every node but the first, so that weights cross the network as in the real run."""

import os
import secrets
import socket
from contextlib import ExitStack
from dataclasses import replace

from megatron_dgpo.data.task import Task
from megatron_dgpo.rollout.engines.vllm.gloo import address_towards
from megatron_dgpo.rollout.engines.vllm.secret import VARIABLE
from megatron_dgpo.rollout.engines.vllm.startup import await_servers, start_server
from megatron_dgpo.runtime.world import World
from megatron_dgpo.training.job import Job


def with_remote_servers(job: Job, world: World, cleanup: ExitStack) -> Job:
    """Returns the job with those servers' URLs, or unchanged on a single node. Every rank must call it."""
    config, hosts = job.config, world.gather(socket.gethostname())
    if not config.rollout.engine_spec.on_servers or len(set(hosts)) == 1:
        return job
    assert isinstance(job.source, Task)
    key = os.environ[VARIABLE] = world.broadcast(secrets.token_hex(32))
    url = None
    if world.rank and hosts.index(hosts[world.rank]) == world.rank:
        address = address_towards(os.environ["MASTER_ADDR"])
        server = start_server(job.policy, config, job.source.longest_prompt, key, address, 0, cleanup)
        url = server.url
        await_servers({url: server}, key, config.rollout.server)
    urls = list(filter(None, world.gather(url)))
    return replace(job, config=config.changed(rollout={"server": {"urls": urls}}))
