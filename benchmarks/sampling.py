"""Dynamic sampling on real vLLM, beside the first release: time, and tokens beyond those that a step needed.

    python benchmarks/sampling.py --release CHECKOUT [--steps 4] [dotted.key=value ...]

A step has 128 groups of 4, lengths are geometric, and 7 prompts in 10 give unequal rewards. A step needs the groups up
to its last useful one; dropped groups are taken to be as long as kept ones. The release logs no count of tokens, so its
scored responses are counted. The first step is left out.
"""

import argparse
import tempfile
from pathlib import Path
from statistics import fmean

from small_job import HERE, train, write_job

GROUPS, SIZE = 128, 4
REWARD = """
import pathlib, zlib
def score(prompt, response, answer):
    with pathlib.Path(__file__).with_name("calls").open("a") as calls:
        calls.write(".")
    return zlib.crc32(response.encode()) * (int(prompt[:3]) % 10 < 7)
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--release", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=4)
    parser.add_argument("overrides", nargs="*", default=[])
    args = parser.parse_args()
    modes = {"released": (args.release, 0), "on-policy": (HERE, 0), "staleness 1": (HERE, 1)}
    job = "rollout={engine: vllm, dynamic_sampling: true}", f"train={{steps: {args.steps}, prompts_per_step: {GROUPS}}}"
    print("| mode | seconds of generation a step | speed | tokens beyond the need |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        config, baseline = write_job(Path(name), REWARD, num_hidden_layers=2), None
        for mode, (checkout, staleness) in modes.items():
            overrides = *job, f"rollout.max_staleness={staleness}", *args.overrides
            steps = train(config, Path(name, mode), *overrides, checkout=checkout)[1:]
            if mode == "released":
                surplus = Path(name, "calls").stat().st_size / args.steps / (SIZE * GROUPS / 0.7)
            else:
                needs = [SIZE * (GROUPS + row["rollout/groups_dropped"]) * row["response/length_mean"] for row in steps]
                surplus = sum(row["rollout/tokens_generated"] for row in steps) / sum(needs)
            seconds = fmean(row["time/rollout"] for row in steps)
            baseline = baseline or seconds
            print(f"| {mode} | {seconds:.1f} | {baseline / seconds:.2f} | {surplus - 1:.1%} |", flush=True)


if __name__ == "__main__":
    main()
