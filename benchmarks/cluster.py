"""A cluster's step, MODELLED: no GPU runs. The baseline is dynamic sampling in plain rounds, at the same costs.

    python benchmarks/cluster.py [--steps 2] [generation] [step] [published]

Generation is the real scheduler and load balancer on simulated replicas (simulated_generation.py). Updates are the real
packer's micro-batches through Megatron's schedule, at the rates that `dgpo plan` assumes for an H20. Every figure for
generation is the mean over keep rates of 0.35, 0.5 and 0.7, unless its row names one.
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from simulated_generation import Simulation, in_rounds

from megatron_dgpo.config.loading import load_config
from megatron_dgpo.models.files.families import read_shape
from megatron_dgpo.training.planning.generation_time import decoder, generation_seconds
from megatron_dgpo.training.planning.layouts import Hardware, estimate
from megatron_dgpo.training.planning.memory import Layout, Workload
from megatron_dgpo.training.planning.responses import Responses

EXAMPLES = Path(__file__).parents[1] / "examples"
GPU_BYTES, KEEP_RATES = 96 * 10**9, (0.35, 0.5, 0.7)
SPLITS = (5, 6, 7, 8)  # of 16 nodes, in the overlapped recipe
KEYS = "hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads", "num_key_value_heads"
SHAPES = {"32b": (5120, 27648, 64, 40, 8), "7b": (3584, 18944, 28, 28, 4)}  # Qwen2.5's
LENGTHS = {
    "mean 8,000": Responses(8000, 20480, 0.5),
    "heavier tail": Responses(8000, 20480, 0.5, sigma=1.1),
    "mean 800": Responses(800, 20480, 0.5),
}
# From verl's "Fully Async Policy Trainer" page: Qwen2.5-Math-7B, DAPO's loss, colocated on H20s, 512 x 16 responses.
PUBLISHED = {32: (357, 108, 270), 64: (151, 70, 133), 128: (178, 54, 114)}


def workload(recipe: str, *overrides: str) -> Workload:
    sizes = dict(zip(KEYS, SHAPES[recipe.partition("_")[0]], strict=True))
    shape = read_shape(sizes | {"model_type": "qwen2", "vocab_size": 152064, "max_position_embeddings": 32768})
    return Workload(load_config(EXAMPLES / f"dgpo_{recipe}.yaml", overrides), shape, shape)


def layout_of(work: Workload, gpus: int) -> Layout:
    parallel = work.config.parallel
    return Layout(parallel.tensor, parallel.pipeline, gpus // parallel.tensor // parallel.pipeline)


def simulated(work: Workload, responses: Responses, gpus: int, run: Callable[..., Any] = Simulation) -> Any:
    return run(work.config, decoder(work, GPU_BYTES), responses, gpus // work.config.rollout.vllm.tensor)


@cache
def generation(recipe: str, design: str, responses: Responses, gpus: int, steps: int) -> float:
    """`design` is "rounds", "on-policy", or what happens at a staleness bound of 1."""
    stale = [f"rollout={{max_staleness: 1, at_staleness_bound: {design}}}"] if design in ("wait", "restart") else []
    cases = [(workload(recipe, *stale), replace(responses, keep_rate=rate), gpus) for rate in KEEP_RATES]
    if design == "rounds":
        return fmean(simulated(*case, partial(in_rounds, steps=steps)) for case in cases)
    return fmean(simulated(*case).seconds(steps) for case in cases)


def training_seconds(work: Workload, responses: Responses, gpus: int) -> float:
    return estimate(work, layout_of(work, gpus), Hardware(gpus, 8, GPU_BYTES), responses).training_seconds


def table(title: str, *headings: str) -> None:
    print(f"\n{title} (modelled)\n")
    row(*headings)
    row(*["---"] * len(headings))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def beside(seconds: float, rounds: float) -> str:
    return f"{seconds:,.0f} ({rounds / seconds:.2f}x)"


def show_generation(steps: int) -> None:
    designs = "on-policy", "wait", "restart"
    table("Seconds of generation a step, 32B", "lengths", "GPUs", "rounds", *designs, "dgpo plan, on-policy")
    for name, responses in LENGTHS.items():
        for gpus in (128, 512):
            rounds, *ours = (generation("32b", one, responses, gpus, steps) for one in ("rounds", *designs))
            cases = [replace(responses, keep_rate=rate) for rate in KEEP_RATES]
            planned = fmean(generation_seconds(workload("32b"), case, gpus, GPU_BYTES) for case in cases)
            row(name, gpus, f"{rounds:,.0f}", *(beside(one, rounds) for one in ours), f"{planned:,.0f}")


def show_step(steps: int) -> None:
    table("Seconds a step on 128 GPUs", "recipe", "generation in rounds", "generation", "updates", "whole step")
    for model, responses in (("7b", Responses(4000, 10240, 0.5)), ("32b", LENGTHS["mean 8,000"])):
        rounds, ours = (generation(model, design, responses, 128, steps) for design in ("rounds", "on-policy"))
        colocated = training_seconds(workload(model), responses, 128)
        row(model, *(f"{x:,.0f}" for x in (rounds, ours, colocated)), beside(ours + colocated, rounds + colocated))
    table("Seconds a step on 128 GPUs, 32B", "keep rate", "colocated", *(f"{n} nodes generate" for n in SPLITS))
    work, cells = workload("32b_overlapped"), []
    for rate in KEEP_RATES:
        case = replace(responses, keep_rate=rate)
        cells.append([simulated(workload("32b"), case, 128).seconds(steps) + colocated])
        for nodes in SPLITS:
            updates = training_seconds(work, case, 128 - 8 * nodes)
            # This simulates more steps, because the servers get ahead during the first ones.
            cells[-1].append(simulated(work, case, 8 * nodes).seconds(3 * steps, updates) + updates)
        row(rate, *(f"{seconds:,.0f}" for seconds in cells[-1]))
    row("mean", *(f"{seconds:,.0f}" for seconds in np.mean(cells, 0)))


def show_published(_steps: int) -> None:
    """The page gives no mean length, so several are tried. Nothing in the model was fitted to these times."""
    phases = "generation", "old log-probabilities", "update"
    table("dgpo plan's seconds over verl's published ones", "mean length", "GPUs", *phases, "their sum")
    job = "algorithm.name=dapo", "rollout={dynamic_sampling: false, max_response_tokens: 28672}", "parallel.tensor=1"
    work = workload("7b", *job, "train={prompts_per_update: 32, recompute: full, max_tokens_per_microbatch: 30720}")
    for mean in (1000, 2000, 4000):
        for gpus, theirs in PUBLISHED.items():
            responses = Responses(mean, 28672, 1)
            one = estimate(work, layout_of(work, gpus), Hardware(gpus, 8, GPU_BYTES), responses).seconds
            ours = np.array([generation_seconds(work, responses, gpus, GPU_BYTES), one["old_logprobs"], one["update"]])
            row(mean, gpus, *(f"{x:.2f}" for x in (*ours / theirs, ours.sum() / sum(theirs))))


def main() -> None:
    tables = {"generation": show_generation, "step": show_step, "published": show_published}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=2)
    parser.add_argument("tables", nargs="*", default=list(tables))
    args = parser.parse_args()
    for name in args.tables:
        tables[name](args.steps)


if __name__ == "__main__":
    main()
