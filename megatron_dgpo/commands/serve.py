"""Run one vLLM server for a training job that lists it in rollout.server.urls. Needs DGPO_SERVER_SECRET."""

import argparse

from megatron_dgpo.commands.train import add_configuration
from megatron_dgpo.errors import DgpoError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_configuration(parser)
    parser.add_argument("--host", default="127.0.0.1", help="the address to listen on (default: loopback only)")
    parser.add_argument("--port", type=int, default=8000, help="default: 8000")


def run(args: argparse.Namespace) -> int:
    from megatron_dgpo.config.loading import load_config
    from megatron_dgpo.rollout.engines.vllm.secret import given_secret

    config, key = load_config(args.config, args.overrides), given_secret()
    if not config.rollout.engine_spec.on_servers:
        raise DgpoError(f"rollout.engine is {config.rollout.engine}; only vllm_server uses servers")
    from megatron_dgpo.data.task import Task
    from megatron_dgpo.rollout.engines.vllm.process import ServerProcess
    from megatron_dgpo.rollout.engines.vllm.settings import check_vllm_device, engine_options
    from megatron_dgpo.runtime.devices import refuse_unusable_gpus
    from megatron_dgpo.training.job import open_inputs

    refuse_unusable_gpus()
    check_vllm_device(config, serving=True)
    job = open_inputs(config)
    assert isinstance(job.source, Task)
    options = engine_options(job.policy, config, job.source.longest_prompt)
    server = ServerProcess(
        options,
        key,
        args.host,
        args.port,
        log_path=None,
        gpus=None,
        silence_seconds=config.rollout.server.timeout_seconds,
    )
    try:
        server.ended.wait()
        raise DgpoError("the vLLM server cannot be started; its output above says why")
    finally:
        server.stop()
