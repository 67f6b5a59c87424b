"""Tokens generated to reach the same held-out accuracy, with `rollout.skip_settled` and without it, in real runs.

    python benchmarks/settled.py [--tasks harder unsolvable] [--seeds 0 1 2] [--output runs/settled]

The model is the demo's, which can add four digits from 0 to 4 but usually guesses. About half of the problems here are
harder than those. In the task "harder" they have a 5, which the model has never added. In "unsolvable" all their digits
are from 5 to 9, so their sums are beyond every answer that the model has seen. It trains on 64 problems with dynamic
sampling, for many epochs, and is scored on about 200 that it has never seen, with the same share of hard ones.

A seed's goal is 90% of the way from the first score to the mean of the baseline's last three. A run's cost is
`rollout/tokens_generated`, which includes dropped and aborted groups, until its score first reaches that goal.
Between two evaluations, both are interpolated.
"""

import argparse
import itertools
import json
import math
import random
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from small_job import read, train

from megatron_dgpo.commands.demo.build import HELD_OUT, build_demo
from megatron_dgpo.commands.demo.settings import demo_settings

TRAINED, STEPS, PROMPTS, SHARE_OF_GAIN = 64, 80, 8, 0.9
TASKS = {
    "harder": [digits for digits in itertools.product(range(6), repeat=4) if 5 in digits],
    "unsolvable": list(itertools.product(range(5, 10), repeat=4)),
}
SETTINGS = (
    "parallel={tensor: 1, pipeline: 1}",
    "rollout={group_size: 16, dynamic_sampling: true, max_rounds: 100}",
    f"train={{steps: {STEPS}, prompts_per_step: {PROMPTS}, prompts_per_update: {PROMPTS}, lr: 1.0e-4}}",
    "eval={every: 5, samples: 2}",
    f"checkpoint.every={STEPS}",
    "report.responses=0",
    "reward.workers=1",
)


def write_job(folder: Path, task: str, seed: int) -> Path:
    """Builds the demo, and adds the task's hard problems to its two sets."""
    folder.mkdir(parents=True)
    torch.set_num_threads(1)
    build_demo(folder, seed)
    rng = random.Random(seed)
    hard = [{"prompt": "+".join(map(str, one)) + "=", "answer": str(sum(one))} for one in TASKS[task]]
    rng.shuffle(hard)
    held = math.ceil(HELD_OUT * len(hard) / 5**4)
    sets = {
        "heldout": read(folder / "heldout.jsonl") + hard[:held],
        "train": rng.sample(read(folder / "train.jsonl") + hard[held:], TRAINED),
    }
    for name, rows in sets.items():
        (folder / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    (folder / "config.yaml").write_text(json.dumps(demo_settings(folder) | {"seed": seed}))
    return folder / "config.yaml"


class Curve:
    """Holds a run's held-out scores, and the tokens that it had generated before each of them."""

    def __init__(self, config: Path, skip: bool) -> None:
        folder = config.parent / ("skipping" if skip else "baseline")
        if not (folder / "hf").exists():
            train(config, folder, *SETTINGS, f"rollout.skip_settled={skip}")
        steps, evaluations = read(folder / "metrics.jsonl"), read(folder / "eval.jsonl")
        spent = np.cumsum([0, *(row["rollout/tokens_generated"] for row in steps)])
        self.tokens = [int(spent[row["step"]]) for row in evaluations]
        self.scores = [row["eval/heldout/avg"] for row in evaluations]
        self.final = fmean(self.scores[-3:])
        self.keep_rate = 1 / (1 + fmean(row["rollout/groups_dropped"] for row in steps) / PROMPTS)

    def tokens_to(self, goal: float) -> float:
        """Returns infinity if the run never reaches the goal."""
        for n, score in enumerate(self.scores[1:], 1):
            if score >= goal:
                return float(np.interp(goal, self.scores[n - 1 : n + 1], self.tokens[n - 1 : n + 1]))
        return math.inf


def compare(task: str, seeds: list[int], output: Path) -> None:
    print(f"\nThe task is {task}. Each pair of figures is the baseline's, then that with rollout.skip_settled.\n")
    print(f"| Seed | Start | Goal | Tokens to the goal | Ratio | Last scores | Keep rate | Tokens in {STEPS} steps |")
    print("|---" * 8 + "|")
    costs = []
    for seed in seeds:
        config = output / f"{task}-{seed}/config.yaml"
        config = config if config.exists() else write_job(config.parent, task, seed)
        plain, skipping = Curve(config, False), Curve(config, True)
        goal = plain.scores[0] + SHARE_OF_GAIN * (plain.final - plain.scores[0])
        costs.append(cost := (plain.tokens_to(goal), skipping.tokens_to(goal)))
        print(
            f"| {seed} | {plain.scores[0]:.1%} | {goal:.1%} | {cost[0]:,.0f}; {cost[1]:,.0f} | {cost[1] / cost[0]:.2f} "
            f"| {plain.final:.1%}; {skipping.final:.1%} | {plain.keep_rate:.2f}; {skipping.keep_rate:.2f} "
            f"| {plain.tokens[-1]:,}; {skipping.tokens[-1]:,} |",
            flush=True,
        )
    without, with_it = np.sum(costs, 0)
    print(f"\nOver all seeds, skipping takes {with_it / without:.2f} of the baseline's tokens to reach the goal.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--output", type=Path, default=Path("runs/settled"), help="finished runs in it are reused")
    args = parser.parse_args()
    for task in args.tasks:
        compare(task, args.seeds, args.output)


if __name__ == "__main__":
    main()
