"""Lists the valid layouts for a number of GPUs, and estimates the memory and training time of each."""

import itertools
import math
from dataclasses import dataclass

from megatron_dgpo.config.layout import Layout
from megatron_dgpo.training.planning.devices import H20, Device
from megatron_dgpo.training.planning.memory import USABLE_FRACTION, Workload, host_bytes, least_recompute, phases
from megatron_dgpo.training.planning.responses import Responses
from megatron_dgpo.training.planning.update_time import update_time

_CLOSE = 1.02
_CONTEXT_TOKENS = 12288


@dataclass(frozen=True)
class Hardware:
    gpus: int
    gpus_per_node: int
    gpu_bytes: int
    server_gpus: int = 0
    device: Device = H20


@dataclass(frozen=True)
class Estimate:
    layout: Layout
    recompute: str | int
    stages: list[dict[str, dict[str, int]]]
    """This gives the bytes of each part, for each pipeline stage and phase."""
    host_bytes: int
    """This is the host memory of the node that needs the most."""
    bubble: float
    traffic: dict[str, int]
    """This gives the bytes that one GPU sends in an update, for each kind of parallelism."""
    seconds: dict[str, float]
    """This gives the seconds that a step spends in each phase of training."""
    efficiency: float
    """This is the fraction of the policy's update in which the average GPU is neither recomputing nor waiting."""
    fits: bool

    def peak(self, phase: str) -> int:
        return max(sum(stage[phase].values()) for stage in self.stages)

    @property
    def training_seconds(self) -> float:
        return sum(self.seconds.values())


def estimate_all(work: Workload, hardware: Hardware, responses: Responses) -> list[Estimate]:
    """Estimates every layout, each with as little recomputation as it needs. The fastest that safely fit come first."""
    estimates = [estimate(work.recomputing("auto"), one, hardware, responses) for one in _layouts(work, hardware)]

    def order(one: Estimate) -> tuple[float, float]:
        memory = max(*map(one.peak, ("training", "generation")), USABLE_FRACTION * hardware.gpu_bytes)
        return memory, one.training_seconds

    ranked = sorted(estimates, key=order)
    # The estimate cannot tell such close ones apart, and the smallest replica suits the most numbers of nodes.
    close = [one for one in ranked if order(one) <= (order(ranked[0])[0], _CLOSE * ranked[0].training_seconds)]
    close.sort(key=lambda one: (-one.layout.data, one.layout.expert))
    return close + ranked[len(close) :]


def can_fit(work: Workload, hardware: Hardware) -> bool:
    """Returns whether any layout fits once it recomputes every layer."""
    return any(_fits(_stages(work.recomputing("full"), one, hardware), hardware) for one in _layouts(work, hardware))


def _stages(work: Workload, layout: Layout, hardware: Hardware) -> list[dict[str, dict[str, int]]]:
    return [phases(work, layout, stage, hardware.gpu_bytes) for stage in range(layout.pipeline)]


def _fits(stages: list[dict[str, dict[str, int]]], hardware: Hardware) -> bool:
    return all(sum(parts.values()) <= hardware.gpu_bytes for stage in stages for parts in stage.values())


def _layouts(work: Workload, hardware: Hardware) -> list[Layout]:
    """Lists the valid layouts. Unless configured, CP is tried only for long sequences, and EP only up to 4 nodes."""
    parallel, node = work.config.parallel, min(hardware.gpus_per_node, hardware.gpus)
    tensors = set.intersection(*(set(shape.tensor_sizes()) for shape in work.shapes))
    contexts = {1, parallel.context, *(n for n in (2, 4, 8) if work.longest > n * _CONTEXT_TOKENS)}
    count = math.gcd(*(shape.experts.count for shape in work.shapes if shape.experts)) if work.policy.experts else 1
    experts = [n for n in range(1, max(4 * node, parallel.expert) + 1) if count % n == 0]
    layers, layouts = min(shape.layers for shape in work.shapes), []
    for tensor, context, pipeline, expert in itertools.product(
        sorted(tensors), sorted(contexts), range(1, layers + 1), experts
    ):
        data, rest = divmod(hardware.gpus, tensor * context * pipeline)
        chunks = parallel.chunks if 1 < pipeline <= layers // parallel.chunks else 1
        one = Layout(tensor, pipeline, data, chunks, context, expert)
        lacks_sequence_parallelism = work.policy.experts and not parallel.sequence and tensor > 1
        if not rest and node % tensor == 0 and data % one.lockstep == 0 and not lacks_sequence_parallelism:
            layouts.append(one)
    return layouts


def estimate(work: Workload, layout: Layout, hardware: Hardware, responses: Responses) -> Estimate:
    config = work.config
    if config.train.recompute == "auto":
        work = work.recomputing(least_recompute(work, layout, hardware.gpu_bytes))
    stages = _stages(work, layout, hardware)
    host = max(host_bytes(work, layout, stage) for stage in range(layout.pipeline))
    if config.rollout.routes and work.policy.experts:  # Every rank holds the whole step's routes.
        tokens = config.train.prompts_per_step * config.rollout.group_size * (responses.prompt + responses.mean)
        host += round(tokens * work.policy.layers * work.policy.experts.active)

    # Without dynamic sampling, groups with equal rewards are generated and then skipped, unless there is a penalty.
    trains_on_all = config.rollout.dynamic_sampling or config.algorithm.spec.trains_on_equal_groups
    trained = 1 if trains_on_all else responses.keep_rate
    room = config.train.max_tokens_per_microbatch
    prompt = min(responses.prompt, room // 2)
    lengths = responses.lengths(max(1, round(trained * work.responses_per_update))).clip(max=room - prompt).tolist()
    one = update_time(work, layout, lengths, prompt, one_node=hardware.gpus <= hardware.gpus_per_node)
    updates = config.train.prompts_per_step * config.rollout.group_size / work.responses_per_update
    passes = updates * config.train.ppo_epochs
    seconds = {"old_logprobs": one.old_logprobs, "reference": passes * one.reference, "update": passes * one.update}
    if work.critic:
        critic = update_time(work.critic_workload, layout, lengths, prompt, hardware.gpus <= hardware.gpus_per_node)
        seconds |= {"values": updates * critic.forward, "critic": passes * critic.update}
    return Estimate(
        layout,
        work.config.train.recompute,
        stages,
        host * min(hardware.gpus, hardware.gpus_per_node),
        one.bubble,
        one.traffic,
        seconds,
        one.computing / one.update,
        _fits(stages, hardware),
    )
