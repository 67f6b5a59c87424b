"""A vLLM replica inside the training ranks. vLLM sleeps during training, and the trainer is offloaded in rollouts."""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.task import Task
from megatron_dgpo.models.files.folder import ModelFolder
from megatron_dgpo.rollout.engines.interface import Completion, Load, Request, T, WeightSource
from megatron_dgpo.rollout.engines.vllm.consistency import ScheduleCheck
from megatron_dgpo.rollout.engines.vllm.settings import engine_options, sampling_options, vllm_environment
from megatron_dgpo.runtime.world import World

os.environ.update(vllm_environment(), VLLM_ENABLE_V1_MULTIPROCESSING="0")  # read as vLLM is imported

from vllm import LLM, SamplingParams
from vllm.distributed import get_tp_group
from vllm.sampling_params import RequestOutputKind

from megatron_dgpo.rollout.engines.vllm.stop_check import install_stop_check
from megatron_dgpo.rollout.engines.vllm.worker import repack

# An engine that is collected destroys the default process group, which the ranks need until they part.
_ENGINES: list[Any] = []


class VllmReplica:
    def __init__(self, folder: ModelFolder, config: Config, task: Task, policy: WeightSource, world: World) -> None:
        self.size, self.slots = config.rollout.vllm.tensor, config.rollout.max_sequences
        self.stop_ids, self.stop_texts = task.stop_ids, config.rollout.stop
        install_stop_check(folder.path)
        if os.environ.get("TORCH_COMPILE_DISABLE") == "1":  # torch read the variable before it was set
            torch.compiler.set_stance("force_eager")
        # Left alone, vLLM would move this thread, and with it all later training, to a stream of its own.
        self.stream = torch.cuda.Stream() if world.device.type == "cuda" else None
        # vLLM sizes its KV cache by the memory that is free now.
        with policy.offloaded(), torch.cuda.stream(self.stream):
            self.llm = LLM(
                **engine_options(folder, config, task.longest_prompt),
                distributed_executor_backend="external_launcher",
                enable_sleep_mode=world.device.type == "cuda",
            )
            self.llm.sleep(level=2)
        _ENGINES.append(self.llm)
        self.engine = self.llm.llm_engine
        self.core = self.engine.engine_core.engine_core
        self.check = ScheduleCheck(self.core.scheduler, get_tp_group().cpu_group)
        self.requests: dict[int, Any] = {}  # the scheduler's own records, which count tokens and preemptions
        self.tokens = self.preemptions = 0

    @contextmanager
    def serving(self, policy: WeightSource) -> Iterator[None]:
        """Wakes vLLM with new weights until exit. The KV cache wakes last, since the weight sync needs its memory."""
        with policy.offloaded(), torch.cuda.stream(self.stream):  # offloading and sleeping each synchronise
            self.llm.wake_up(tags=["weights"])
            self.llm.collective_rpc("reload_weights", kwargs={"weights_iterator": policy.weights()})
            self.llm.apply_model(repack)
            torch.cuda.empty_cache()
            self.llm.wake_up(tags=["kv_cache"])
            yield
            while self.core.batch_queue or self.core.scheduler.has_requests():  # an abort may leave a batch in flight
                self.engine.step()
            self.check.compare()
            self.llm.sleep(level=2)  # discards the weights, and the prefix cache that they computed
            torch.cuda.empty_cache()

    def add(self, key: int, request: Request) -> None:
        options = sampling_options(request, self.stop_ids, self.stop_texts)
        sampling = SamplingParams(**options, flat_logprobs=True, output_kind=RequestOutputKind.FINAL_ONLY)
        name = self.engine.add_request(str(key), {"prompt_token_ids": request.prompt_ids.tolist()}, sampling)
        self.requests[key] = self.core.scheduler.requests[name]

    def abort(self, keys: Collection[int]) -> dict[int, Completion]:
        parts = {}
        for key in keys:  # vLLM's abort returns nothing
            state = self.engine.output_processor.request_states[self._retire(key).request_id]
            if ids := state.detokenizer.output_token_ids:
                routes = np.concatenate(state.routed_experts_chunks) if state.routed_experts_chunks else None
                parts[key] = _completion(ids, state.logprobs_processor.logprobs, False, routes)
            # Given several ids, vLLM frees their KV cache blocks in the order of a set, which differs between ranks.
            self.engine.abort_request([str(key)])
        return parts

    def step(self) -> list[tuple[int, Completion]]:
        ended = []
        for key, output in ((int(one.request_id), one.outputs[0]) for one in self.engine.step() if one.finished):
            if output.finish_reason not in ("stop", "length"):
                raise RuntimeError(f"vLLM ended a response with the reason {output.finish_reason!r}")
            self._retire(key)
            self.check.record(key, *output.token_ids)
            cut = output.finish_reason == "length"
            ended.append((key, _completion(output.token_ids, output.logprobs, cut, output.routed_experts)))
        return ended

    def load(self) -> Load:
        capacity, running = self.core.vllm_config.cache_config.kv_cache_size_tokens, self.requests.values()
        return Load(
            self.slots,
            capacity,
            round(capacity * self.core.scheduler.get_kv_cache_usage()),
            self.preemptions + sum(request.num_preemptions for request in running),
            self.tokens + sum(request.num_output_tokens for request in running),
        )

    def broadcast(self, value: T) -> T:
        values = [value]
        self.check.compare()
        if self.size > 1:
            torch.distributed.broadcast_object_list(values, group=self.check.group, group_src=0)
        return values[0]

    def _retire(self, key: int) -> Any:
        request = self.requests.pop(key)
        self.tokens += request.num_output_tokens
        self.preemptions += request.num_preemptions
        return request


def _completion(ids: Sequence[int], flat: Any, truncated: bool, routes: np.ndarray | None) -> Completion:
    """Converts vLLM's output, in which each position's first log-probability is the sampled token's."""
    logprobs = np.array(flat.logprobs, np.float32)
    taken = None if routes is None else routes.astype(np.uint8).ravel()
    return Completion(np.array(ids, np.int32), logprobs[flat.start_indices], truncated, routes=taken)
