"""The trainer's idle share with and without overlapped generation, on long-tailed response lengths. Needs vLLM.

    python benchmarks/overlap.py [--steps 12] [dotted.key=value ...]

One trainer rank and one server each get a core or a GPU. A small random model stops at each token with a fixed
probability, so lengths are geometric, and the learning rate is 0, so that every mode sees the same distribution.
Idle time is the trainer's wait for a step's responses, with the weight sync. The first two steps are left out.
"""

import argparse
import statistics
import tempfile
from pathlib import Path

from small_job import read, train, write_job

MODES = {
    "on-policy": ["rollout.max_staleness=0"],
    "staleness 1, restart": ["rollout.max_staleness=1"],
    "staleness 2, restart": ["rollout.max_staleness=2"],
    "staleness 2, wait": ["rollout.max_staleness=2", "rollout.at_staleness_bound=wait"],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=12)
    parser.add_argument("overrides", nargs="*", default=[])
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        config, baseline = write_job(Path(name), "def score(p, response, a): return len(response)"), None
        served = "rollout={engine: vllm_server, record: true}", f"train.steps={args.steps}"
        print("| mode | s/step | idle s/step | idle share | idle time removed | length: median, mean, max | restarts |")
        print("|---|---|---|---|---|---|---|")
        for number, (mode, overrides) in enumerate(MODES.items()):
            run = Path(name, str(number))
            metrics = train(config, run, *served, *overrides, *args.overrides)[2:]
            lengths = [len(row["response_ids"]) for row in read(run / "rollouts.jsonl") if row["step"] > 2]
            step, idle = (statistics.mean(row[key] for row in metrics) for key in ("time/step", "time/rollout"))
            baseline = baseline or idle
            print(
                f"| {mode} | {step:.2f} | {idle:.2f} | {idle / step:.0%} | {1 - idle / baseline:.0%} "
                f"| {statistics.median(lengths):.0f}, {statistics.mean(lengths):.0f}, {max(lengths)} "
                f"| {sum(row.get('rollout/groups_restarted', 0) for row in metrics)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
