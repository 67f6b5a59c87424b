"""Prints a plan as text, with the verdict first."""

from collections.abc import Mapping, Sequence
from statistics import fmean

from rich import box
from rich.console import Console
from rich.table import Column, Table

from megatron_dgpo.models.files.weight_map import parameter_count
from megatron_dgpo.training.planning.generation_time import FP8_SPEEDUP
from megatron_dgpo.training.planning.layouts import Estimate
from megatron_dgpo.training.planning.memory import kv_cache_bytes_per_sequence
from megatron_dgpo.training.planning.plan import Plan, stop_margin

_COUNTED = ("policy", "gradients", "optimizer", "reference", "critic", "engine weights")
_BEST = 5
_ABBREVIATIONS = {"tensor": "TP", "context": "CP", "expert": "EP", "pipeline": "PP", "data": "DP"}


def show(plan: Plan, every_layout: bool, measured: Sequence[Mapping[str, float]] = ()) -> None:
    """Prints the plan. `measured` holds the metrics of some steps of this configuration on this hardware."""
    work, hardware, responses = plan.work, plan.hardware, plan.responses
    console = Console(markup=False, highlight=False, emoji=False, width=120)
    console.print(*_verdict(plan), sep="\n", soft_wrap=True)
    servers = f", and {hardware.server_gpus} for servers" if hardware.server_gpus else ""
    uses_reward = work.config.algorithm.spec.uses_reward
    keep_rate = f", and unequal rewards in {responses.keep_rate:.0%} of groups" if uses_reward else ""
    console.print(
        f"\n{work.config.model.path}: {parameter_count(work.policy) / 1e9:.2f} billion parameters, on {hardware.gpus} "
        f"GPUs of {_gb(hardware.gpu_bytes)} GB{servers}."
        f"\nAll figures are estimates unless marked as counted or measured. Memory assumes {work.longest} tokens in "
        f"every sequence.\nTimes assume {hardware.device.name}s, responses of {responses.mean:.0f} tokens on "
        f"average{keep_rate}."
    )
    if lora := work.policy.lora:
        console.print(f"Only a LoRA adapter is trained, with {lora}.")
    if work.config.rollout.quantization:
        console.print(f"FP8 is assumed to generate {FP8_SPEEDUP} times as fast. It needs Ada, Hopper or newer GPUs.")
    if work.config.rollout.skip_settled:
        console.print("rollout.skip_settled raises that share of groups; only --keep-rate or --run tell by how much.")
    if shown := plan.configured or plan.recommended:
        console.print(_times(plan, shown, measured))
        console.print(f"{shown.layout} with train.recompute={shown.recompute}, GB on each GPU:")
        console.print(_parts(shown))
        console.print(f"Saving, offloading and MoE routes need up to {_gb(shown.host_bytes)} GB of RAM per node.")
        if work.engine.uses_vllm:
            each = kv_cache_bytes_per_sequence(work, work.config.rollout.vllm.tensor)
            count = shown.stages[0]["generation"]["engine cache"] // each
            console.print(f"Each vLLM replica's KV cache holds about {count} sequences of full length.")
    layouts = plan.layouts if every_layout else plan.layouts[:_BEST]
    hint = " (--all shows the rest)" if layouts != plan.layouts else ""
    console.print(f"\nThe best {len(layouts)} of {len(plan.layouts)} layouts{hint}:")
    console.print(_layouts(layouts))


def _verdict(plan: Plan) -> list[str]:
    one, best, config = plan.configured, plan.recommended, plan.work.config
    if plan.problems or not one:
        lines = [f"This job cannot run: {plan.problems[0]}."]
    else:
        step, peak = plan.seconds(one)["step"], max(map(one.peak, ("training", "generation")))
        unmodelled = "generation" not in plan.seconds(one) and config.algorithm.spec.generates
        total = f"{config.train.steps} steps, {step * config.train.steps / 86400:.1f} days and "
        total += f"{plan.gpu_hours(one):,.0f} GPU-hours"
        if config.train.epochs:
            total = "the number of steps depends on the data, and `dgpo train --check` prints it"
        lines = [
            f"This job fits: {one.layout} needs about {_gb(peak)} of {_gb(plan.hardware.gpu_bytes)} GB per GPU.",
            f"A step takes about {step:,.0f} s{' without generation' if unmodelled else ''}; {total}.",
        ]
    if not best:
        return [*lines, *_remedies(plan)]
    sizes = {x: (getattr(best.layout, x), getattr(config.parallel, x)) for x in ("context", "expert", "chunks")}
    more = "".join(f" parallel.{name}={both[0]}" for name, both in sizes.items() if max(both) > 1)
    lines.append(
        f"Recommended: parallel.tensor={best.layout.tensor} parallel.pipeline={best.layout.pipeline}{more} "
        f"train.recompute={best.recompute} (or auto), for about {plan.seconds(best)['step']:,.0f} s per step."
    )
    if nodes := plan.best_generation_nodes():
        lines.append(f"Recommended: DGPO_GENERATION_NODES={nodes}")
    return [*lines, f"Recommended: sbatch --signal=B:USR1@{stop_margin(one or best)}, so that a stop loses no update."]


def _remedies(plan: Plan) -> list[str]:
    gpus, lora = plan.remedies or (None, None)
    lines = ["No layout fits. " + (f"It would fit on {gpus} such GPUs." if gpus else "More GPUs alone would not help.")]
    if lora is not None:
        lines.append(f"It would fit with LoRA: {' '.join(lora)}" if lora else "LoRA alone would not make it fit.")
    return [
        *lines,
        "Training needs less with a smaller train.max_tokens_per_microbatch, and generation with a larger "
        "rollout.vllm.tensor or a smaller rollout.vllm.memory_fraction.",
    ]


def _times(plan: Plan, one: Estimate, measured: Sequence[Mapping[str, float]]) -> Table:
    planned = {f"{phase}, seconds": (f"time/{phase}", value) for phase, value in plan.seconds(one).items()}
    if generation := planned.get("generation, seconds"):
        planned["generation, seconds"] = "time/rollout", generation[1]
    planned["tensors in training, GB"] = (
        "perf/peak_memory_gb",
        max(sum(stage["training"].values()) - stage["training"]["reserve"] for stage in one.stages) / 1e9,
    )
    headings = ["planned", "measured", "measured / planned"] if measured else ["planned"]
    table = _table("a step", *headings)
    for name, (key, value) in planned.items():
        cells = [f"{value:,.1f}"]
        if measured:
            real = fmean(row.get(key) or 0 for row in measured)
            cells += [f"{real:,.1f}", f"{real / value:.2f}" if value else ""]
        table.add_row(name, *cells)
    return table


def _layouts(layouts: Sequence[Estimate]) -> Table:
    used = [x for x in _ABBREVIATIONS if x not in ("context", "expert") or any(one.traffic[x] for one in layouts)]
    traffic = "/".join(_ABBREVIATIONS[name] for name in used) + " GB per update"
    headings = "recompute", "training GB", "generation GB", "bubble", traffic, "training s", "fits"
    table = _table("layout", *headings)
    for one in layouts:
        table.add_row(
            str(one.layout),
            str(one.recompute),
            *(_gb(one.peak(phase)) for phase in ("training", "generation")),
            f"{abs(one.bubble):.0%}",
            "/".join(f"{one.traffic[name] / 1e9:.0f}" for name in used),
            f"{one.training_seconds:,.0f}",
            "yes" if one.fits else "no",
        )
    return table


def _parts(estimate: Estimate) -> Table:
    ends = {"first stage": estimate.stages[0], "last stage": estimate.stages[-1]}
    columns = {
        f"{phase}, {name}" if estimate.layout.pipeline > 1 else phase: stage[phase]
        for phase in ("training", "generation")
        for name, stage in ends.items()
    }
    table = _table("part", *columns)
    for part in dict.fromkeys(part for parts in columns.values() for part in parts if parts[part]):
        sizes = (_gb(parts[part]) if parts.get(part) else "" for parts in columns.values())
        table.add_row(f"{part} (counted)" if part in _COUNTED else part, *sizes)
    table.add_row("total", *(_gb(sum(parts.values())) for parts in columns.values()))
    return table


def _table(first: str, *numbers: str) -> Table:
    return Table(Column(first, no_wrap=True), *(Column(name, justify="right") for name in numbers), box=box.SIMPLE_HEAD)


def _gb(size: int) -> str:
    return f"{size / 1e9:.1f}"
