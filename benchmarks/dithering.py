"""The addition job from a bf16 checkpoint, with and without train.dither_masters.

    python benchmarks/dithering.py runs/addition-inputs [--seeds 3] [--steps 8]

examples/addition/prepare.py writes the inputs. The measure is the mean training accuracy from step 2 on; step 1 samples
from the same weights either way.
"""

import argparse
import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from small_job import HERE, train


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("inputs", type=Path)
    for name, default in {"seeds": 3, "steps": 8}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(2) as pool:
        data = f"data={{train: {args.inputs}/problems.jsonl, eval: {{}}}}"
        job = f"model.path={args.inputs}/model", data, "parallel.pipeline=1"

        def accuracies(seed: int, dither: bool) -> list[float]:
            own = f"seed={seed}", f"train={{steps: {args.steps}, dither_masters: {dither}}}"
            steps = train(HERE / "examples/addition/config.yaml", Path(name, f"run-{seed}-{dither}"), *job, *own)
            return [step["reward/accuracy"] for step in steps]

        print("| Seed | Without | With | By step, without | With |\n" + "|---" * 5 + "|")
        for seed in range(args.seeds):
            both = list(pool.map(accuracies, [seed] * 2, [False, True]))
            means = (f"{statistics.mean(run[1:]):.1%}" for run in both)
            print(
                "|",
                " | ".join([str(seed), *means, *(" ".join(f"{x:.2f}" for x in run) for run in both)]),
                "|",
                flush=True,
            )


if __name__ == "__main__":
    main()
