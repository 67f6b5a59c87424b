"""The plan for one configuration, and how it is shown."""

from dataclasses import dataclass

from rich import box
from rich.console import Console
from rich.table import Column, Table

from megatron_dgpo.config.schema import Config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.generation.vllm.settings import check_engine_split
from megatron_dgpo.job import check_length
from megatron_dgpo.model_files.folder import read_architecture
from megatron_dgpo.model_files.weight_map import parameter_count
from megatron_dgpo.planning.layouts import Estimate, Hardware, estimate, estimate_all, typical_tokens
from megatron_dgpo.planning.memory import Layout, Workload, cache_bytes_per_sequence

_COUNTED = ("policy", "gradients", "optimizer", "reference", "engine weights")


@dataclass(frozen=True)
class Plan:
    work: Workload
    hardware: Hardware
    layouts: list[Estimate]
    configured: Estimate | None
    problems: list[str]
    """What would stop the job as it is configured."""

    @property
    def recommended(self) -> Estimate | None:
        return self.layouts[0] if self.layouts[0].fits else None


def make_plan(config: Config, hardware: Hardware) -> Plan:
    model, parallel, rollout = config.model, config.parallel, config.rollout
    frozen = model.reference_path if config.algorithm.parts.needs_reference else None
    policy, reference = (read_architecture(path or model.path, model.max_positions)[1] for path in (model.path, frozen))
    work, problems, configured = Workload(config, policy, reference), [], None
    layouts = estimate_all(work, hardware)
    if not layouts:
        raise DgpoError(f"no layout of this model uses {hardware.gpus} GPUs")
    try:
        for shape in (policy, reference):
            shape.check_layout(parallel.tensor, parallel.pipeline, parallel.chunks)
        layout = Layout(
            parallel.tensor,
            parallel.pipeline,
            max(1, hardware.gpus // parallel.tensor // parallel.pipeline),
            parallel.chunks,
        )
        if layout.tensor * layout.pipeline * (parallel.data or layout.data) != hardware.gpus:
            raise DgpoError(f"parallel.tensor x parallel.pipeline x parallel.data cannot make {hardware.gpus} GPUs")
        configured = estimate(work, layout, hardware)
        if rollout.engine in ("vllm", "vllm_server"):
            check_engine_split(config, policy, hardware.gpus)
        if config.data.max_prompt_tokens:  # otherwise only the data can tell
            what = "data.max_prompt_tokens with rollout.max_response_tokens"
            check_length(config, work.longest, min(policy.max_positions, reference.max_positions), what, "")
        if not configured.fits:
            raise DgpoError(f"by this estimate, {layout} does not fit {_gb(hardware.gpu_bytes)} GB")
    except DgpoError as error:
        problems.append(str(error))
    return Plan(work, hardware, layouts, configured, problems)


def show(plan: Plan) -> None:
    work, hardware, console = plan.work, plan.hardware, Console(markup=False, highlight=False, emoji=False, width=110)
    console.print(
        f"{work.config.model.path}: {parameter_count(work.policy) / 1e9:.2f} billion parameters, on {hardware.gpus} "
        f"GPUs of {_gb(hardware.gpu_bytes)} GB.\nAll figures are estimates unless marked as counted. Memory assumes "
        f"{work.longest} tokens in every sequence; bubble, traffic and efficiency assume {typical_tokens(work)}."
    )
    headings = ("training GB", "generation GB", "bubble", "TP / PP / DP GB an update", "efficiency", "fits")
    table = _table("layout", *headings)
    for one in plan.layouts:
        table.add_row(
            f"{one.layout}{' *' if one == plan.configured else ''}",
            *(_gb(one.peak(phase)) for phase in ("training", "generation")),
            f"{one.bubble:.0%}",
            " / ".join(map(_gb, one.traffic.values())),
            f"{one.efficiency:.0%}",
            "yes" if one.fits else "no",
        )
    console.print(table)
    if shown := plan.configured or plan.recommended:
        console.print(f"{'* As configured' if plan.configured else 'For'} {shown.layout}, GB on each GPU:")
        console.print(_parts(shown))
        console.print(f"Host memory for saving and offloading: up to {_gb(shown.host_bytes)} GB a node.")
        if work.config.rollout.engine in ("vllm", "vllm_server"):
            each = cache_bytes_per_sequence(work, work.config.rollout.vllm.tensor)
            count = shown.stages[0]["generation"]["engine cache"] // each
            console.print(f"Each vLLM replica's cache holds about {count} sequences of full length.")
    if best := plan.recommended:
        console.print(
            f"Recommended: parallel.tensor={best.layout.tensor} parallel.pipeline={best.layout.pipeline}"
            + f" parallel.chunks={best.layout.chunks}" * (work.config.parallel.chunks > 1)
        )
    else:
        console.print(
            "No layout fits. Use more GPUs, train.recompute=full, a smaller train.max_tokens_per_microbatch, or, "
            "for generation, a larger rollout.vllm.tensor or a smaller rollout.vllm.memory_fraction."
        )


def _parts(estimate: Estimate) -> Table:
    ends = {"first stage": estimate.stages[0], "last stage": estimate.stages[-1]}
    columns = {
        f"{phase}, {name}" if estimate.layout.pipeline > 1 else phase: stage[phase]
        for phase in ("training", "generation")
        for name, stage in ends.items()
    }
    table = _table("part", *columns)
    for part in dict.fromkeys(part for parts in columns.values() for part in parts):
        sizes = (_gb(parts[part]) if parts.get(part) else "" for parts in columns.values())
        table.add_row(f"{part} (counted)" if part in _COUNTED else part, *sizes)
    table.add_row("total", *(_gb(sum(parts.values())) for parts in columns.values()))
    return table


def _table(first: str, *numbers: str) -> Table:
    return Table(Column(first, no_wrap=True), *(Column(name, justify="right") for name in numbers), box=box.SIMPLE_HEAD)


def _gb(size: int) -> str:
    return f"{size / 1e9:.1f}"
