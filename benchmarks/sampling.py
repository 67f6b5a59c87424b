"""Dynamic sampling on real vLLM: its time, and the tokens that it generates beyond those that a step needed.

    python benchmarks/sampling.py [--steps 4] [dotted.key=value ...]

A step has 128 groups of 4, lengths are geometric, and 7 prompts in 10 give unequal rewards. A step needs the groups up
to its last useful one; dropped groups are taken to be as long as kept ones. The limit is a step without dynamic
sampling that is told how many groups are needed on average. The first step is left out.
"""

import argparse
import tempfile
from pathlib import Path
from statistics import fmean

from small_job import train, write_job

GROUPS, SIZE = 128, 4
REWARD = """
import zlib
def score(prompt, response, answer):
    return zlib.crc32(response.encode()) if int(prompt[:3]) % 10 < 7 else 0
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=4)
    parser.add_argument("overrides", nargs="*", default=[])
    args = parser.parse_args()
    dynamic = "rollout.dynamic_sampling=true", f"train.prompts_per_step={GROUPS}"
    modes = {
        "the limit": (f"train.prompts_per_step={round(GROUPS / 0.7)}",),
        "on-policy": dynamic,
        "staleness 1": (*dynamic, "rollout.max_staleness=1"),
    }
    print("| mode | seconds of generation a step | over the limit | tokens beyond the need |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        config, limit = write_job(Path(name), REWARD), None
        for mode, overrides in modes.items():
            job = "rollout.engine=vllm", f"train.steps={args.steps}", *overrides, *args.overrides
            steps = train(config, Path(name, mode), *job)[1:]
            kept = GROUPS if limit else round(GROUPS / 0.7)
            needs = [
                SIZE * (kept + row.get("rollout/groups_dropped", 0)) * row["response/length_mean"] for row in steps
            ]
            surplus = sum(row["rollout/tokens_generated"] for row in steps) / sum(needs)
            seconds = fmean(row["time/rollout"] for row in steps)
            limit = limit or seconds
            print(f"| {mode} | {seconds:.1f} | {seconds / limit:.2f} | {surplus - 1:.1%} |", flush=True)


if __name__ == "__main__":
    main()
