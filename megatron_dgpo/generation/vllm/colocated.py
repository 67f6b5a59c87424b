"""vLLM inside the training ranks. The two take turns with the device's memory."""

import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.task import Task
from megatron_dgpo.generation.interface import Completion, Request, WeightSource
from megatron_dgpo.generation.vllm.settings import engine_options, sampling_options, vllm_environment
from megatron_dgpo.launch.stopping import STOP
from megatron_dgpo.launch.world import World
from megatron_dgpo.model_files.folder import ModelFolder

os.environ.update(vllm_environment(), VLLM_ENABLE_V1_MULTIPROCESSING="0")  # read as vLLM is imported

from vllm import LLM, SamplingParams
from vllm.distributed import get_tp_group
from vllm.sampling_params import RequestOutputKind

from megatron_dgpo.generation.vllm.worker import repack_tied_head

# An engine that is collected destroys the default process group, which the ranks need until they part.
_ENGINES: list[Any] = []
_TOKENS_BETWEEN_STOP_CHECKS = 32


class ColocatedGenerator:
    yields_here = True

    def __init__(self, folder: ModelFolder, config: Config, task: Task, policy: WeightSource, world: World) -> None:
        self.world, self.tensor, self.stop_ids = world, config.rollout.vllm.tensor, task.stop_ids
        if os.environ.get("TORCH_COMPILE_DISABLE") == "1":  # torch read the variable before it was set
            torch.compiler.set_stance("force_eager")
        # Left alone, vLLM would move this thread, and with it all later training, to a stream of its own.
        self.stream = torch.cuda.Stream() if world.device.type == "cuda" else None
        with policy.offloaded(), torch.cuda.stream(self.stream):  # vLLM sizes its cache by the memory that is free now
            self.llm = LLM(
                **engine_options(folder, config, task.longest_prompt),
                distributed_executor_backend="external_launcher",
                enable_sleep_mode=world.device.type == "cuda",
            )
            self.llm.sleep(level=2)
        _ENGINES.append(self.llm)

    @contextmanager
    def serving(self, policy: WeightSource) -> Iterator[None]:
        """The cache wakes last: until then its room holds the weights in transit."""
        with policy.offloaded(), torch.cuda.stream(self.stream):  # offloading and sleeping each synchronise
            self.llm.wake_up(tags=["weights"])
            self.llm.collective_rpc("reload_weights", kwargs={"weights_iterator": policy.weights()})
            self.llm.apply_model(repack_tied_head)
            torch.cuda.empty_cache()
            self.llm.wake_up(tags=["kv_cache"])
            yield
            self.llm.sleep(level=2)  # discards the weights, and the prefix cache that they computed
            torch.cuda.empty_cache()

    def generate(self, requests: Sequence[Request]) -> Iterator[tuple[int, Completion]]:
        """Requests are dealt out in turn, so that a prompt with long responses does not fall on one replica."""
        engine = self.llm.llm_engine
        (replica, member), replicas = divmod(self.world.rank, self.tensor), self.world.size // self.tensor
        mine = range(replica, len(requests), replicas)
        for index in mine:
            options = sampling_options(requests[index], self.stop_ids)
            sampling = SamplingParams(**options, flat_logprobs=True, output_kind=RequestOutputKind.FINAL_ONLY)
            engine.add_request(str(index), {"prompt_token_ids": requests[index].prompt_ids.tolist()}, sampling)
        for turn in itertools.count(1):
            if turn % _TOKENS_BETWEEN_STOP_CHECKS == 0 and _replica_stops():
                engine.abort_request(list(map(str, mine)))
            if not engine.has_unfinished_requests():
                return
            for output in engine.step():
                index = int(output.request_id)
                if output.finished and index // replicas % self.tensor == member:  # all members see every output
                    yield index, _completion(output.outputs[0])


def _replica_stops() -> bool:
    """The members of a replica must all take the same number of turns."""
    asked = torch.tensor([STOP.reason is not None], dtype=torch.int32)
    torch.distributed.all_reduce(asked, group=get_tp_group().cpu_group)
    return bool(asked)


def _completion(output: Any) -> Completion:
    if output.finish_reason not in ("stop", "length"):
        raise RuntimeError(f"vLLM ended a response with the reason {output.finish_reason!r}")
    logprobs = [choices[token].logprob for token, choices in zip(output.token_ids, output.logprobs, strict=True)]
    return Completion(
        np.array(output.token_ids, np.int32), np.array(logprobs, np.float32), output.finish_reason == "length"
    )
