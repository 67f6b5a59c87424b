"""Estimates an update's time by simulating Megatron's schedule on the real packer's micro-batches."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from megatron_dgpo.config.layout import Layout
from megatron_dgpo.models.batching.packing import share_out
from megatron_dgpo.training.planning.memory import Workload, expert_buckets, rank_layers, stage_buckets

_NETWORK = 20e9
_LINK_SHARE = 1 / 3  # A collective is assumed to send at this share of a link's rate, which counts both directions.
# An MoE model has many small matmuls, and sorts its tokens. This share of the dense rate gives Qwen3-30B-A3B an MFU
# within the 31% to 40% that verl publishes for it on H20s, in its docs/perf/dpsk.md.
_MOE_SHARE = 0.6
_NODE = 8  # A node has this many GPUs.


@dataclass(frozen=True)
class UpdateTime:
    """Holds the seconds that the slowest data-parallel rank takes."""

    old_logprobs: float
    """This covers all of a step's updates together."""
    forward: float
    """This is one forward pass without the head."""
    reference: float
    update: float
    bubble: float
    """This is the fraction of `update` in which the busiest stage waits."""
    computing: float
    """This is the average GPU's compute time for one forward and one backward pass."""
    traffic: dict[str, int]


def update_time(work: Workload, layout: Layout, lengths: Sequence[int], prompt: int, one_node: bool) -> UpdateTime:
    """Estimates the times of one update, whose responses have the given `lengths`."""
    shape, config, sizing = work.policy, work.config, work.sizing(layout)
    costs = [shape.forward_flops(prompt + length, length) for length in lengths]
    local = max(share_out(costs, layout.data), key=lambda share: sum(costs[index] for index in share))
    sizes = [prompt + lengths[index] for index in local]
    batches = sizing.plan(sizes, [costs[index] for index in local])
    tokens = np.array([max(1, sum(sizes[n] for n in batch)) for batch in batches])

    # These are seconds, [batches], for one layer's forward matmuls, its communication, and one matmul of the head.
    flops = np.array([sum(shape.forward_flops(sizes[n], 0) for n in batch) / shape.layers for batch in batches])
    states, parts = tokens / layout.context * shape.width * work.itemsize, layout.tensor * layout.context
    keys = 2 * tokens * shape.kv_heads * shape.head_size * work.itemsize / layout.tensor
    routed = 2 * states / layout.tensor * (shape.experts.active if shape.experts else 0)
    exchanged = {  # Each value is the bytes sent, and the number of neighbouring ranks that they cross.
        "tensor": ((2 if shape.experts else 4) * states * (1 - 1 / layout.tensor), layout.tensor),
        "context": (keys * (1 - 1 / layout.context), parts),
        "expert": (routed * (1 - 1 / layout.expert), layout.expert),
    }
    link, dense_rate = _LINK_SHARE * work.device.link, work.device.training_flops
    between = link if one_node else _NETWORK
    exchange = sum(size / (link if span <= _NODE else between) for size, span in exchanged.values())
    rate = dense_rate * (_MOE_SHARE if shape.experts else 1)
    products, head = flops / parts / rate, 2 * tokens * shape.head_rows * shape.width / parts / dense_rate
    passed = layout.chunks * states / layout.tensor if layout.pipeline > 1 else np.zeros_like(states)

    # The times below are [stages, batches].
    stages = [rank_layers(shape, layout, rank) for rank in range(layout.pipeline)]
    kept = np.array([sizing.kept_layers(count) for count in tokens])
    layers = np.array([[sum(chunks)] for chunks in stages])
    recomputed = np.array([sum(np.maximum(0, count - kept) for count in chunks) for chunks in stages])
    last = (np.arange(layout.pipeline) == layout.pipeline - 1)[:, None]
    forward = layers * (products + exchange) + passed / between
    spared = 2 * tokens * shape.layer_products / parts / rate if shape.lora else 0  # Frozen weights get no gradient.
    backward = layers * (2 * products - spared + exchange) + recomputed * (products + exchange) + passed / between
    objective, wider = config.algorithm.spec, work.reference.width / shape.width
    # With a policy gradient the backward pass projects the logits again. Without one, the head takes a single pass.
    again = 0.0
    if objective.uses_reward:
        again = 1 + wider if objective.differentiates_reference else 1
    backward = backward + last * ((1 if shape.lora else 2) + again) * head
    references = 1 if objective.needs_reference else 0  # This counts the reference's forward passes.
    length = prompt + round(float(np.mean(lengths)))
    larger = work.reference.forward_flops(length, 0) / shape.forward_flops(length, 0)
    updates = config.train.prompts_per_step // (config.train.prompts_per_update or config.train.prompts_per_step)
    later = updates - 1 if config.algorithm.recomputes_old_logprobs else 0

    training = forward + last * (1 + references * wider) * head
    busy, whole = (training + backward).sum(1).max(), schedule_seconds(training, backward, layout.chunks)
    held = (stage_buckets(shape, layout, 0), layout.copies()), (expert_buckets(shape, layout, 0), layout.copies(True))
    reduced = round(sum(sum(buckets) * (4 + work.itemsize) * (1 - 1 / copies) for buckets, copies in held))
    passes = layers[0, 0] * (2 + references + later / (later + 1)) + recomputed[0]
    once = schedule_seconds(forward, None, layout.chunks)
    return UpdateTime(
        old_logprobs=schedule_seconds(np.tile(forward + last * head, later), None, layout.chunks) if later else 0,
        forward=once,
        reference=references * larger * once,
        update=whole + reduced / between,
        bubble=1 - busy / whole,
        computing=sum(shape.training_flops(prompt + length, length) for length in lengths) / rate / layout.ranks,
        traffic={name: round((passes * size).sum()) for name, (size, _) in exchanged.items()}
        | {"pipeline": round(4 * passed.sum()), "data": reduced},
    )


def schedule_seconds(forward: np.ndarray, backward: np.ndarray | None, chunks: int = 1) -> float:
    """Simulates the 1F1B schedule on times of [stages, batches]. Virtual pipeline stages divide the bubble."""
    end = _forward_only(forward) if backward is None else _one_forward_one_backward(forward, backward)
    busy = (forward if backward is None else forward + backward).sum(1).max()
    return float(busy + (end - busy) / chunks)


def _forward_only(times: np.ndarray) -> float:
    ends = np.zeros(times.shape[1])
    for stage in times:  # A batch ends at the last arrival that the stage waited for, plus all the work since.
        total = stage.cumsum()
        ends = total + np.maximum.accumulate(ends - (total - stage))
    return ends[-1]


def _one_forward_one_backward(forward: np.ndarray, backward: np.ndarray) -> float:
    stages, count = forward.shape
    orders = []
    for stage in range(stages):
        ahead = min(count, stages - 1 - stage)
        order = [(0, n) for n in range(ahead)]
        for n in range(count):
            if n + ahead < count:
                order.append((0, n + ahead))
            order.append((1, n))
        orders.append(order[::-1])
    times, clocks = [forward.tolist(), backward.tolist()], [0.0] * stages
    done: dict[tuple[int, int, int], float] = {}
    while any(orders):
        for stage, order in enumerate(orders):
            while order:
                back, n = order[-1]
                source = stage + 1 if back else stage - 1
                if 0 <= source < stages and (back, source, n) not in done:
                    break
                clocks[stage] = max(clocks[stage], done.get((back, source, n), 0)) + times[back][stage][n]
                done[back, stage, n] = clocks[stage]
                order.pop()
    return max(clocks)
