"""Computes one GPU's memory. Weights, gradients and optimizer state are exact, and the rest is a worst case."""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cache

from megatron_dgpo.algorithm.head.tiles import KEPT_BYTES, TILE_SHAPES
from megatron_dgpo.config.engines import NO_ENGINE, EngineSpec
from megatron_dgpo.config.layout import Layout
from megatron_dgpo.config.schema import Config
from megatron_dgpo.models.batching.sizing import Sizing, sizing_for
from megatron_dgpo.models.files.families import adapter_parameters, layer_parameters
from megatron_dgpo.models.files.shape import CriticShape, ModelShape
from megatron_dgpo.models.files.weight_map import hf_shapes, parameter_count
from megatron_dgpo.training.planning.devices import H20, Device

RESERVE = 6 * 10**9  # These bytes are left for the CUDA context, NCCL's buffers and fragmentation.
ASSUMED_PROMPT_TOKENS = 1024
USABLE_FRACTION = 0.92  # A layout that needs more of a GPU's memory than this is too tight to recommend.
ACTIVATION_MARGIN = 0.2  # Measured activations have been up to a fifth above their estimate.


@dataclass(frozen=True)
class Workload:
    config: Config
    policy: ModelShape
    reference: ModelShape
    critic: ModelShape | None = None
    device: Device = H20

    @property
    def shapes(self) -> list[ModelShape]:
        return [shape for shape in (self.policy, self.reference, self.critic) if shape]

    @property
    def critic_workload(self) -> "Workload":
        return replace(self, policy=self.critic or self.policy)

    @property
    def engine(self) -> EngineSpec:
        """Returns the rollout engine's properties, or `NO_ENGINE` if the algorithm does not generate, as in SFT."""
        return self.config.rollout.engine_spec if self.config.algorithm.spec.generates else NO_ENGINE

    @property
    def itemsize(self) -> int:
        return 2 if self.config.model.dtype == "bfloat16" else 4

    @property
    def longest(self) -> int:
        if not self.config.algorithm.spec.generates:  # SFT takes every conversation that fits
            return min(self.policy.max_positions, self.config.train.max_tokens_per_microbatch)
        return (self.config.data.max_prompt_tokens or ASSUMED_PROMPT_TOKENS) + self.config.rollout.max_response_tokens

    @property
    def responses_per_update(self) -> int:
        train = self.config.train
        return (train.prompts_per_update or train.prompts_per_step) * self.config.rollout.group_size

    def sizing(self, layout: Layout) -> Sizing:
        train, layers = self.config.train, max(self.policy.stage_layers(layout.pipeline * layout.chunks))
        return sizing_for(train.max_tokens_per_microbatch, layers, train.recompute, layout)

    def recomputing(self, recompute: str | int) -> "Workload":
        return self.with_train(recompute=recompute)

    @property
    def unquantised(self) -> "Workload":
        return replace(self, config=self.config.changed(rollout={"quantization": None}))

    def with_train(self, **settings: object) -> "Workload":
        return replace(self, config=self.config.changed(train=settings))


@cache
def _layer_sizes(shape: ModelShape, tensor: int) -> list[int]:
    """Returns the sizes of a layer's trained non-expert parameters on a tensor-parallel rank, in Megatron's order."""
    trained = adapter_parameters(shape) if shape.lora else layer_parameters(shape)
    dense = sorted((one for one in trained if one.expert is None), key=lambda one: one.order)
    return [sum(map(math.prod, one.sources.values())) // (1 if one.partition_dim is None else tensor) for one in dense]


def rank_layers(shape: ModelShape, layout: Layout, rank: int) -> list[int]:
    """Returns the number of layers in each virtual pipeline stage of a pipeline rank."""
    return shape.stage_layers(layout.pipeline * layout.chunks)[rank :: layout.pipeline]


def stage_buckets(shape: ModelShape, layout: Layout, rank: int, overlap: bool = False) -> list[int]:
    """Returns the sizes of a pipeline rank's gradient buckets, before Megatron pads them."""
    table = shape.padded_vocab_size(layout.tensor) // layout.tensor * shape.width
    value_head = [shape.width, 1] if isinstance(shape, CriticShape) else []
    output_layer = [] if shape.tied else [table]
    buckets = []
    for chunk, layers in enumerate(rank_layers(shape, layout, rank)):
        first, last = (rank, chunk) == (0, 0), (rank, chunk) == (layout.pipeline - 1, layout.chunks - 1)
        # The embedding comes before the first layer. The final norm and the output layer come after the last.
        before: list[int] = []
        if shape.lora:
            after = value_head
        elif shape.tied and first != last:  # A copy of a tied embedding has its own bucket.
            buckets.append(table)
            after = [shape.width]
        else:
            before, after = [table], [shape.width, *(value_head or output_layer)]
        sizes = (before if first else []) + _layer_sizes(shape, layout.tensor) * layers + (after if last else [])
        buckets += _bucketed(sizes, layout, overlap and first)
    return buckets


def expert_buckets(shape: ModelShape, layout: Layout, rank: int, overlap: bool = False) -> list[int]:
    """Returns the bucket sizes for a pipeline rank's experts, which have their own buffers."""
    if not shape.experts or shape.lora:
        return []
    matrix, chunks = shape.width * shape.ffn_width, enumerate(rank_layers(shape, layout, rank))
    layer = [2 * matrix, matrix] * (shape.experts.count // layout.expert)
    return [size for n, layers in chunks for size in _bucketed(layer * layers, layout, overlap and (rank, n) == (0, 0))]


def _bucketed(sizes: list[int], layout: Layout, overlap: bool) -> list[int]:
    if not overlap or layout.copies() == 1:
        return [sum(sizes)]
    buckets, limit = [0], max(40 * 10**6, 10**6 * layout.copies())
    for size in reversed(sizes):
        if buckets[-1] >= limit:
            buckets.append(0)
        buckets[-1] += size
    return buckets


def _frozen_elements(shape: ModelShape, layout: Layout, stage: int) -> int:
    """Counts the weights of a model on one pipeline stage, without its adapter and without buffer padding."""
    return sum(stage_buckets(shape.base, layout, stage) + expert_buckets(shape.base, layout, stage))


def _frozen_base_elements(shape: ModelShape | None, layout: Layout, stage: int) -> int:
    """Counts a LoRA model's frozen weights, which are outside Megatron's buffers of trained parameters."""
    if not shape or not shape.lora:
        return 0
    value_head = shape.width + 1 if isinstance(shape, CriticShape) and stage == layout.pipeline - 1 else 0
    return _frozen_elements(shape, layout, stage) - value_head


def training_memory(work: Workload, layout: Layout, stage: int) -> dict[str, int]:
    """Returns the bytes of each part on a stage's first data-parallel rank, which needs the most."""
    size, algorithm = work.itemsize, work.config.algorithm
    buffer, owned = _buffer(work, layout, stage)
    critic, critic_owned = _buffer(work.critic_workload, layout, stage) if work.critic else (0, 0)
    critic_weights = critic + _frozen_base_elements(work.critic, layout, stage)
    state = 12 if size == 2 else 8  # fp32 weights need no separate main parameters.
    last = stage == layout.pipeline - 1
    responses = -(-work.responses_per_update // layout.data)
    tokens = responses * work.longest // layout.context // _sequence_split(work, layout)
    has_reference = algorithm.spec.needs_reference
    reference = _frozen_elements(replace(work.reference, vocab_size=work.policy.vocab_size), layout, stage)
    if work.config.shares_reference:
        reference = sum(stage_buckets(work.policy, layout, stage)) if algorithm.reference_moves else 0
    experts, train = work.policy.experts, work.config.train
    updates = train.prompts_per_step // (train.prompts_per_update or train.prompts_per_step)
    return {
        "policy": (buffer + _frozen_base_elements(work.policy, layout, stage)) * size,
        "gradients": buffer * 4,
        "optimizer": owned * state,
        "reference": reference * size if has_reference else 0,
        "reference's average": owned * 4 if algorithm.reference_moves else 0,
        "critic": critic_weights * size + 4 * critic + critic_owned * state,
        "activations": max(activation_bytes(one, layout, stage) for one in (work, work.critic_workload)),
        "reference states": tokens * work.reference.width * size if has_reference and last else 0,
        "routes": updates * tokens * sum(rank_layers(work.policy, layout, stage)) * experts.active if experts else 0,
        "head": head_bytes(work, layout) if last else 0,
        "reserve": RESERVE,
    }


def _buffer(work: Workload, layout: Layout, stage: int) -> tuple[int, int]:
    """Counts the elements in a rank's padded buffers, and those whose optimizer state it holds."""
    held = owned = 0
    for buckets, copies in ((stage_buckets, layout.copies()), (expert_buckets, layout.copies(of_an_expert=True))):
        multiple = math.lcm(copies, 128)
        size = sum(one + -one % multiple for one in buckets(work.policy, layout, stage, work.config.parallel.overlap))
        held, owned = held + size, owned + size // copies
    return held, owned


def activation_bytes(work: Workload, layout: Layout, stage: int) -> int:
    """Estimates the activations of the torch-native layers. Transformer Engine's fused layers keep less."""
    shape, train = work.policy, work.config.train
    stream = shape.width / _sequence_split(work, layout)
    attention, mlp = shape.heads * shape.head_size / layout.tensor, shape.ffn_width / layout.tensor
    if shape.experts:
        mlp *= shape.experts.active  # This assumes an even load on the experts.
    # A layer keeps 3 tensors for each norm, 5 for attention (q, k, v, output twice) and 4 for the MLP.
    kept = 6 * stream + 5 * attention + 4 * mlp
    passing = 2 * mlp + 2 * shape.width  # One layer's backward pass holds these gradients and gathered inputs.
    if shape.experts:  # Each expert keeps a token's input and output, and the router keeps its own in fp32.
        kept += 2 * shape.experts.active * stream + mlp + 4 * (stream + shape.experts.count) / work.itemsize
        passing += 2 * shape.experts.active * stream
    if layout.context > 1:  # Each rank keeps the keys and values of whole sequences.
        kept += 2 * layout.context * shape.kv_heads * shape.head_size / layout.tensor
    ahead = layout.pipeline - 1 - stage  # This many forward passes run before the first backward pass.
    in_flight = 1 + (ahead if layout.chunks == 1 else 2 * ahead + (layout.chunks - 1) * layout.pipeline)
    layers = max(rank_layers(shape, layout, stage))
    recomputed = max(0, layers - work.sizing(layout).kept)
    recomputing = kept if recomputed else 0  # The backward pass rebuilds one layer's activations at a time.
    per_token = in_flight * (recomputed * stream + (layers - recomputed) * kept) + recomputing + passing
    return round(per_token * train.max_tokens_per_microbatch / layout.context * work.itemsize)


def head_bytes(work: Workload, layout: Layout, device: str = "cuda") -> int:
    """Counts the logit tiles, both models' hidden states, their fp32 gradient, and a dummy weight gradient."""
    shape, size, tokens = work.policy, work.itemsize, work.config.train.max_tokens_per_microbatch // layout.context
    states = tokens * shape.width * (3 * size + 4)
    weight = 0 if shape.lora else shape.padded_vocab_size(layout.tensor) // layout.tensor * shape.width * size
    kept = min(KEPT_BYTES[device], 4 * tokens * shape.vocab_size // layout.tensor)
    if work.config.algorithm.spec.differentiates_reference:  # its logits and hidden states are then kept too
        kept, states = 2 * kept, states + tokens * max(0, work.reference.width - shape.width) * size
    return kept + 3 * 4 * math.prod(TILE_SHAPES[device]) + states + weight


def kv_cache_bytes_per_sequence(work: Workload, tensor: int) -> int:
    shape = work.policy
    return 2 * shape.layers * max(1, shape.kv_heads // tensor) * shape.head_size * work.itemsize * work.longest


def engine_memory(work: Workload, gpu_bytes: int) -> dict[str, int]:
    """Returns the bytes of the engine's weights and KV cache on each GPU.

    vLLM's cache fills the rest of its `memory_fraction`, but is counted as at least one full-length sequence.
    """
    rollout, weights = work.config.rollout, parameter_count(work.policy) * work.itemsize
    if not work.engine.generates:
        return {}
    if not work.engine.uses_vllm:
        return {"engine weights": weights, "engine cache": rollout.max_sequences * kv_cache_bytes_per_sequence(work, 1)}
    weights = (_fp8_bytes(work.policy, work.itemsize) if rollout.quantization else weights) // rollout.vllm.tensor
    minimum = kv_cache_bytes_per_sequence(work, rollout.vllm.tensor)
    kv_cache = max(minimum, round(gpu_bytes * rollout.vllm.memory_fraction) - weights)
    return {"engine weights": weights, "engine cache": kv_cache}


@cache
def _fp8_bytes(shape: ModelShape, itemsize: int) -> int:
    """Counts an FP8 model's bytes. A projection matrix takes one byte per weight, plus an fp32 scale per row."""
    return sum(
        math.prod(size) + 4 * size[0] if name.endswith("_proj.weight") else math.prod(size) * itemsize
        for name, size in hf_shapes(shape).items()
    )


def phases(work: Workload, layout: Layout, stage: int, gpu_bytes: int) -> dict[str, dict[str, int]]:
    """Returns the bytes of each part in training and in generation. With servers, generation is on their GPUs."""
    training, engine = training_memory(work, layout, stage), engine_memory(work, gpu_bytes)
    staying: tuple[str, ...]
    if not work.engine.generates:
        staying = ()
    elif work.engine.on_servers:
        staying = ("reserve",)
    elif work.engine.offloads_trainer:
        staying = ("policy", "reserve")
    else:  # the trainer and the engine both keep their weights on the GPU
        staying = ("policy", "gradients", "optimizer", "reference", "reference's average", "critic", "reserve")
        training["engine weights"] = engine["engine weights"]
    generation = {part: training[part] for part in staying} | engine
    return {"training": training, "generation": generation}


def least_recompute(work: Workload, layout: Layout, gpu_bytes: int) -> int:
    """Returns the fewest layers per stage that must be recomputed for the job to fit, or all if it never fits."""
    layers = max(one.recomputing("full").sizing(layout).layers for one in (work, work.critic_workload))

    def fits(count: int) -> bool:
        trial = work.recomputing(count)
        stages = (phases(trial, layout, stage, gpu_bytes)["training"] for stage in range(layout.pipeline))
        return all(
            sum(one.values()) + ACTIVATION_MARGIN * one["activations"] <= USABLE_FRACTION * gpu_bytes for one in stages
        )

    return bisect_left(range(layers), True, key=fits)


def host_bytes(work: Workload, layout: Layout, stage: int) -> int:
    """Estimates a rank's host memory for a checkpoint snapshot and offloaded state. Pinning can double the latter."""
    parts = training_memory(work, layout, stage)
    critic, owned = _buffer(work.critic_workload, layout, stage) if work.critic else (0, 0)
    average = parts["reference's average"]
    offloaded = parts["optimizer"] + parts["reference"] + average + parts["critic"] - 4 * critic
    saved = 12 * (_buffer(work, layout, stage)[1] + owned) + average
    return saved + 2 * offloaded if work.engine.offloads_trainer else saved


def _sequence_split(work: Workload, layout: Layout) -> int:
    return layout.tensor if work.config.parallel.sequence else 1
