"""The four algorithms and the two ablations on the demo's task, five seeds each, with equal budgets.

    python benchmarks/study.py [--output runs/study] [--seeds 5]

Every run starts from the same warmed-up model and has the demo's settings, with no tuning for any method: 20 steps of
16 prompts x 8 responses, and no dynamic sampling. The model and the split are built from a seed that the demo does not
use. The measure, fixed in advance, is held-out Avg@4: at the end, and averaged over the evaluations after step 0.
Finished runs are kept, so the command can be interrupted.
"""

import argparse
import json
import os
import statistics
from functools import partial
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

import megatron_dgpo.launch.setup  # noqa: F401
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.demo.settings import demo_settings

METHODS = {
    "GRPO": "{name: grpo}",
    "DAPO": "{name: dapo}",
    "FIPO": "{name: fipo}",
    "DGPO": "{name: dgpo}",
    "DGPO, no gate": "{kappa: 0}",
    "DGPO, reverse KL": "{divergence: reverse_kl}",
}
TASK_SEED, SCORE = 1, "eval/heldout/avg"
STUDENT_95 = {2: 12.706, 3: 4.303, 4: 3.182, 5: 2.776, 6: 2.571, 7: 2.447, 8: 2.365, 9: 2.306, 10: 2.262}


def train_quietly(job, world):
    from megatron_dgpo.training.trainer import train

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    train(job, world)


def run(task: Path, folder: Path, algorithm: str, seed: int):
    from megatron_dgpo.job import prepare_job
    from megatron_dgpo.launch.local import run_local
    from megatron_dgpo.report.runs import read_runs

    if not (folder / "status").exists() or (folder / "status").read_text() != "finished\n":
        overrides = [f"algorithm={algorithm}", f"seed={seed}", "parallel={tensor: 1, pipeline: 1}", "eval.every=4"]
        job = prepare_job(make_config(demo_settings(task) | {"output_dir": folder}, overrides))
        preload = ["megatron_dgpo.training.trainer", "transformers.models.qwen2.modeling_qwen2"]
        if run_local(partial(train_quietly, job), 1, preload=preload):
            raise SystemExit(f"the run in {folder} failed")
    return read_runs([folder])[0]


def interval(values: list[float]) -> tuple[float, float]:
    """The mean, and half the width of its 95% interval over seeds."""
    return statistics.mean(values), STUDENT_95[len(values)] * statistics.stdev(values) / len(values) ** 0.5


def measures(run) -> dict[str, float]:
    scores = [value for _, value in run.series(SCORE)]
    return {
        "start": scores[0],
        "final": scores[-1],
        "mean": statistics.mean(scores[1:]),
        "spread": statistics.mean(row["weight/std"] for row in run.metrics),
        "lowest": min(row["weight/min"] for row in run.metrics),
        "highest": max(row["weight/max"] for row in run.metrics),
    }


def table(results: dict[str, list[dict[str, float]]]) -> str:
    def percent(values, sign=""):
        mean, reach = interval(values)
        return f"{100 * mean:{sign}.1f} ± {100 * reach:.1f}"

    lines = [
        "| Method | Final | Mean over training | Less GRPO's, paired by seed | Mean `weight/std` | Range of weights |"
    ]
    lines.append("|---" * 6 + "|")
    for name, seeds in results.items():
        column = {key: [one[key] for one in seeds] for key in seeds[0]}
        paired = [one["mean"] - base["mean"] for one, base in zip(seeds, results["GRPO"], strict=True)]
        cells = percent(column["final"]), percent(column["mean"]), percent(paired, "+") if name != "GRPO" else ""
        weights = (
            f"{statistics.mean(column['spread']):.3f} | {min(column['lowest']):.2f} to {max(column['highest']):.2f}"
        )
        lines.append(f"| {name} | {' | '.join(cells)} | {weights} |")
    return "\n".join([f"Before training: {percent([one['start'] for one in results['GRPO']])}", "", *lines])


def plot(runs: dict[str, list], path: Path) -> None:
    from matplotlib.figure import Figure

    from megatron_dgpo.report.curves import COLOURS

    figure = Figure(figsize=(10, 3.4), layout="constrained")
    titles = {SCORE: "Held-out Avg@4", "weight/std": "Standard deviation of the weights"}
    for axes, (key, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        for colour, (name, seeds) in zip(COLOURS, runs.items(), strict=False):
            by_step = list(zip(*(one.series(key) for one in seeds), strict=True))
            steps, bands = (
                [points[0][0] for points in by_step],
                [interval([y for _, y in points]) for points in by_step],
            )
            axes.plot(steps, [mean for mean, _ in bands], color=colour, label=name)
            low, high = ([mean + sign * reach for mean, reach in bands] for sign in (-1, 1))
            axes.fill_between(steps, low, high, color=colour, alpha=0.12, linewidth=0)
        axes.set(title=title, xlabel="step", xticks=range(0, 21, 4))
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--output", type=Path, default=Path("runs/study"))
    parser.add_argument("--seeds", type=int, default=5, choices=STUDENT_95)
    args = parser.parse_args()
    task = args.output / "task"
    if not task.exists():
        from megatron_dgpo.demo.build import build_demo
        from megatron_dgpo.model_files.export import whole_or_absent

        with whole_or_absent(task) as folder:
            build_demo(folder, TASK_SEED)
    runs = {}
    for name, algorithm in METHODS.items():
        stem = name.lower().replace(",", "").replace(" ", "-")
        runs[name] = [run(task, args.output / f"{stem}-{seed}", algorithm, seed) for seed in range(args.seeds)]
        print(f"{name}: done", flush=True)
    results = {name: [measures(one) for one in seeds] for name, seeds in runs.items()}
    (args.output / "results.json").write_text(json.dumps(results, indent=1))
    plot(runs, args.output / "study.png")
    print(table(results))


if __name__ == "__main__":
    main()
