"""When does token credit help? This runs twelve methods on the task of forks.py, through the real trainer.

    python benchmarks/study.py [--output runs/study] [--jobs 2]

The protocol: every run has 40 steps of 8 prompts x 8 responses, in two updates. A run's measure is its accuracy,
averaged over the steps. Every method tries the same learning rates on the search seeds, and then runs with its best on
fresh seeds. A seed decides the table of right forks, the order of the prompts and the sampling.

Credit on the forks is their share of the sum of |A w| over all trained tokens. Finished runs are kept.
"""

import argparse
import json
import os
import shutil
import statistics
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

import forks

import megatron_dgpo.runtime.setup  # noqa: F401
from megatron_dgpo.config.loading import make_config

METHODS = {
    "GRPO": {"name": "grpo"},
    "Knows the forks": {"credit": f"{forks.__file__}:knowing_the_forks"},
    "DAPO": {"name": "dapo"},
    "PPO": {"name": "ppo"},
    "Highest-entropy fifth": {"credit": "top_entropy"},
    "DGPO": {},
    "DGPO, tau 0.05": {"tau": 0.05},
    "DGPO, tau 0.005": {"tau": 0.005},
    "DGPO, kappa 0": {"kappa": 0},
    "DGPO, kappa 0, tau 0.1": {"kappa": 0, "tau": 0.1},
    "DGPO, raw entropy": {"entropy_norm": "none"},
    "DGPO, tau 0.005, moving reference": {"tau": 0.005, "reference_decay": 0.8},
}
STEPS, RATES, SEARCH_SEEDS, SEEDS = 40, (5e-4, 1e-3, 2e-3, 4e-3), (0, 1), (10, 11, 12, 13, 14)
STUDENT_95 = 2.776  # the t value of a 95% interval over five seeds


def settings(task: Path, folder: Path, method: str, rate: float, seed: int) -> dict:
    return {
        "output_dir": folder,
        "seed": seed,
        "model": {"path": str(task / "model"), "dtype": "float32"},
        "data": {"train": [task / f"problems-{seed}.jsonl"]},
        "algorithm": METHODS[method],
        "critic": {"lr": rate} if method == "PPO" else {},
        "reward": {"function": f"{forks.__file__}:reward", "workers": 1},
        "rollout": {"group_size": 8, "max_response_tokens": 66},
        "train": {"steps": STEPS, "prompts_per_step": 8, "prompts_per_update": 4, "lr": rate},
        "checkpoint": {"every": STEPS},
    }


def train_and_watch(job, world) -> None:
    from megatron_dgpo.training.monitoring.metrics import StepMetrics
    from megatron_dgpo.training.trainer import train

    sums = [0.0, 0.0]

    def add(self, batch, stats, real=StepMetrics.add, **values):
        credit = (batch.advantage * values["weight"]).abs()
        sums[0] += credit[forks.is_fork(batch.targets)].sum().item()
        sums[1] += credit.sum().item()
        real(self, batch, stats, **values)

    StepMetrics.add = add
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    train(job, world)
    (job.config.output_dir / "on-forks").write_text(str(sums[0] / sums[1]))


def run(output: Path, method: str, rate: float, seed: int) -> dict:
    from megatron_dgpo.runtime.local import run_local
    from megatron_dgpo.training.job import prepare_job

    folder = output / f"{method}-{rate}-{seed}".lower().replace(",", "").replace(" ", "-")
    if not (folder / "on-forks").exists():
        shutil.rmtree(folder, ignore_errors=True)
        job = prepare_job(make_config(settings(output / "task", folder, method, rate, seed)))
        preload = ["megatron_dgpo.training.trainer", "transformers.models.qwen2.modeling_qwen2"]
        if run_local(partial(train_and_watch, job), 1, preload=preload):
            raise SystemExit(f"the run in {folder} failed")
    steps = list(map(json.loads, (folder / "metrics.jsonl").read_text().splitlines()))
    curve = [step["reward/accuracy"] for step in steps]
    return {
        "curve": curve,
        "mean": statistics.mean(curve),
        "final": statistics.mean(curve[-5:]),
        "on forks": float((folder / "on-forks").read_text()),
        "spread": statistics.mean(step["weight/std"] for step in steps),
    }


def percent(values: list[float], sign: str = "") -> str:
    reach = STUDENT_95 * statistics.stdev(values) / len(values) ** 0.5
    return f"{100 * statistics.mean(values):{sign}.1f} ± {100 * reach:.1f}"


def table(results: dict[str, list[dict]], rates: dict[str, float]) -> str:
    accuracies = "Mean accuracy | Difference from GRPO | Last five steps"
    lines = [f"| Method | Rate | {accuracies} | Credit on the forks | `weight/std` |", "|---" * 7 + "|"]
    for name, seeds in results.items():
        column = {key: [one[key] for one in seeds] for key in seeds[0]}
        paired = [one["mean"] - base["mean"] for one, base in zip(seeds, results["GRPO"], strict=True)]
        cells = percent(column["mean"]), percent(paired, "+") if name != "GRPO" else "", percent(column["final"])
        credit = f"{statistics.mean(column['on forks']):.1%} | {statistics.mean(column['spread']):.3f}"
        lines.append(f"| {name} | {rates[name]:g} | {' | '.join(cells)} | {credit} |")
    return "\n".join(lines)


def plot(results: dict[str, list[dict]], path: Path) -> None:
    from matplotlib.figure import Figure

    from megatron_dgpo.commands.report.curves import line_style

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for axes, ours in zip(figure.subplots(1, 2, sharey=True), (False, True), strict=True):
        for number, (name, seeds) in enumerate(results.items()):
            if name == "GRPO" or name.startswith("DGPO") == ours:
                means = [statistics.mean(step) for step in zip(*(one["curve"] for one in seeds), strict=True)]
                colour, dashes = line_style(number)
                axes.plot(range(1, len(means) + 1), means, color=colour, linestyle=dashes, label=name)
        axes.set(xlabel="step", ylabel="" if ours else "accuracy")
        axes.legend(frameon=False, fontsize="small")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("runs/study"))
    parser.add_argument("--jobs", type=int, default=2, help="runs at once")
    args = parser.parse_args()
    if not (task := args.output / "task").exists():
        from megatron_dgpo.checkpoints.publish import atomic_folder

        with atomic_folder(task) as folder:
            forks.write_model(folder / "model")
            for seed in (*SEARCH_SEEDS, *SEEDS):
                forks.write_problems(folder / f"problems-{seed}.jsonl", seed)
    run(args.output, "GRPO", RATES[0], SEARCH_SEEDS[0])  # this runs alone, because it does the imports
    with ThreadPoolExecutor(args.jobs) as pool:

        def runs(method: str, rate: float, seeds: tuple[int, ...]) -> list:
            return [pool.submit(run, args.output, method, rate, seed) for seed in seeds]

        rates, search = {}, {method: {rate: runs(method, rate, SEARCH_SEEDS) for rate in RATES} for method in METHODS}
        for method, tried in search.items():
            means = {rate: statistics.mean(one.result()["mean"] for one in seeds) for rate, seeds in tried.items()}
            rates[method] = max(means, key=means.__getitem__)
            print(method, *(f"{rate:g}: {mean:.1%}" for rate, mean in means.items()), sep="  ", flush=True)
        fresh = {method: runs(method, rates[method], SEEDS) for method in METHODS}
        results = {method: [one.result() for one in seeds] for method, seeds in fresh.items()}
    (args.output / "results.json").write_text(json.dumps(results))
    plot(results, args.output / "study.png")
    print(table(results, rates))


if __name__ == "__main__":
    main()
