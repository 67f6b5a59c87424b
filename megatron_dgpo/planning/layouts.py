"""The valid layouts for a number of GPUs, each with its memory, bubble and traffic."""

from dataclasses import dataclass

from megatron_dgpo.planning.memory import Layout, Workload, host_bytes, phases, rank_layers, stage_buckets

# Assumed rates for an H20, used only to rank layouts: operations, then bytes, a second.
_FLOPS, _NVLINK, _NETWORK = 100e12, 300e9, 20e9
_COMFORTABLE = 0.92  # an estimate that only just fits is no recommendation


@dataclass(frozen=True)
class Hardware:
    gpus: int
    gpus_per_node: int
    gpu_bytes: int


@dataclass(frozen=True)
class Estimate:
    layout: Layout
    stages: list[dict[str, dict[str, int]]]
    """For each stage and phase, the bytes of each part."""
    host_bytes: int
    """On the fullest node."""
    bubble: float
    traffic: dict[str, int]
    """Bytes that one GPU sends in an update."""
    efficiency: float
    """The share of an update's time that the average GPU computes."""
    fits: bool

    def peak(self, phase: str) -> int:
        return max(sum(stage[phase].values()) for stage in self.stages)


def typical_tokens(work: Workload) -> int:
    """Lengths are not known before the run. Bubble and traffic assume a quarter of the limit."""
    return work.longest // 4


def estimate_all(work: Workload, hardware: Hardware) -> list[Estimate]:
    """Those that fit with room to spare come first, the fastest first. Tensor parallelism stays within a node."""
    tensors = set(work.policy.tensor_sizes()) & set(work.reference.tensor_sizes())
    layers, chunks = min(work.policy.layers, work.reference.layers), work.config.parallel.chunks
    layouts = [
        Layout(
            tensor, pipeline, hardware.gpus // (tensor * pipeline), chunks if 1 < pipeline <= layers // chunks else 1
        )
        for tensor in sorted(tensors)
        for pipeline in range(1, layers + 1)
        if hardware.gpus % (tensor * pipeline) == 0 and min(hardware.gpus_per_node, hardware.gpus) % tensor == 0
    ]
    estimates = [estimate(work, layout, hardware) for layout in layouts]

    def order(one: Estimate) -> tuple[float, float]:
        return max(*map(one.peak, ("training", "generation")), _COMFORTABLE * hardware.gpu_bytes), -one.efficiency

    return sorted(estimates, key=order)


def estimate(work: Workload, layout: Layout, hardware: Hardware) -> Estimate:
    shape, train, (tensor, pipeline, data, chunks) = work.policy, work.config.train, vars(layout).values()
    stages = [phases(work, layout, stage, hardware.gpu_bytes) for stage in range(pipeline)]
    fits = all(sum(parts.values()) <= hardware.gpu_bytes for stage in stages for parts in stage.values())
    host = max(host_bytes(work, layout, stage) for stage in range(pipeline))

    responses = -(-work.responses_per_update // data)
    tokens = responses * typical_tokens(work)
    batches = min(responses, max(pipeline, -(-tokens // train.max_tokens_per_microbatch)))
    bubble = (pipeline - 1) / (batches * chunks + pipeline - 1)

    # The old policy, the policy, the reference, and the recompute.
    forwards = 2 + work.config.algorithm.parts.needs_reference + (train.recompute == "full")
    counts = [sum(rank_layers(shape, layout, rank)) for rank in range(pipeline)]
    states = tokens * shape.width * work.itemsize
    traffic = {
        "tensor": round(counts[0] * (forwards + 1) * 4 * states * (tensor - 1) / tensor),
        "pipeline": (pipeline > 1) * chunks * 4 * states // tensor,
        "data": round(sum(stage_buckets(shape, layout, 0)) * (4 + work.itemsize) * (data - 1) / data),
    }
    layer, head = 2 * shape.layer_products * (forwards + 2), 2 * shape.vocab_size * shape.width * 6
    slowest = max(counts[0] * layer, counts[-1] * layer + head) * tokens / tensor / _FLOPS
    between = _NVLINK if hardware.gpus <= hardware.gpus_per_node else _NETWORK
    seconds = (slowest + traffic["tensor"] / _NVLINK + traffic["pipeline"] / between) / (1 - bubble)
    useful = (shape.layers * layer + head) * work.responses_per_update * typical_tokens(work) / hardware.gpus / _FLOPS
    efficiency = useful / (seconds + traffic["data"] / between)
    return Estimate(
        layout, stages, host * min(hardware.gpus, hardware.gpus_per_node), bubble, traffic, efficiency, fits
    )
