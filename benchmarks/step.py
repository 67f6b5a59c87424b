"""Whole steps of the addition job: DGPO here, beside TRL's GRPO with a reference. Needs `make bench`'s environment.

    python benchmarks/step.py [--steps 15] [--update-steps 3] [--lora-rank 16]

Both get one process with all the cores or one GPU, the same model, prompts and reward, 4 prompts x 8 responses a step,
and the type that multiplies fastest on this device. TRL has micro-batches of 8 and the settings in trainers.py. Neither
dithers its masters. Memory is the process's peak beyond its imports, or the GPU's. Each then runs again with a LoRA
adapter on the seven projections, at ten times the learning rate.

As the model learns, whole groups come out right; they have no advantage, and we skip them. So our update is also
timed alone, under a reward of noise that leaves every group with an advantage. TRL's KL penalty skips no group anyway.
"""

import argparse
import itertools
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from device import DTYPE, DTYPE_NAME, spread
from trainers import NOISE, ours, trl

from megatron_dgpo import is_correct
from megatron_dgpo.config.loading import load_config
from megatron_dgpo.config.schema import Config

EXAMPLE = Path(__file__).parents[1] / "examples/addition"


def addition_job(inputs: Path, steps: int, rank: int, *more: str) -> Config:
    overrides = [f"model={{path: {inputs}/model, dtype: {DTYPE_NAME}}}", "parallel.pipeline=1"]
    overrides += [f"data={{train: {inputs}/problems.jsonl, eval: {{}}}}", f"output_dir={inputs}/run"]
    overrides += [f"train={{steps: {steps}, dither_masters: false}}", *more]
    if rank:
        overrides += [f"lora.rank={rank}", "train.lr=1e-4"]
    return load_config(EXAMPLE / "config.yaml", overrides)


def graded(prompt: str, response: str, answer: str) -> float:
    return 1 if is_correct(response, answer, question=prompt) else -1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=15)
    parser.add_argument("--update-steps", type=int, default=3)
    parser.add_argument("--lora-rank", type=int, default=16)
    args, results, rows = parser.parse_args(), {}, []
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, EXAMPLE / "prepare.py", folder], check=True, capture_output=True)
        for trainer, rank in itertools.product(("DGPO", "TRL GRPO"), (0, args.lora_rank)):
            name, job = f"{trainer}, LoRA" if rank else trainer, addition_job(Path(folder), args.steps, rank)
            if trainer == "DGPO":
                run = ours(job)
                unskipped = ours(addition_job(Path(folder), args.update_steps, rank, f"reward.function={NOISE}"))
            else:
                run = unskipped = trl(job, graded, micro_batch=8)
            alone = [step["time/step"] - step["time/rollout"] for step in unskipped.steps]
            memory = max(run.peak_bytes, unskipped.peak_bytes)
            whole, generation, right = map(run.column, ("time/step", "time/rollout", "reward/accuracy"))
            results[name] = sum(whole), statistics.median(alone), memory
            times = f"{sum(whole):.0f} | {spread(whole)} | {spread(generation)} | {spread(alone)}"
            rows.append(f"| {name} | {times} | {statistics.mean(right[-5:]):.0%} | {memory / 1e9:.2f} GB |")
    print(f"\n{DTYPE}; medians and ranges")
    print("| Trainer | Total seconds | A step | Generation | Update alone | Last 5 steps right | Peak memory |")
    print("|---" * 7 + "|", *rows, sep="\n")
    for other, own in (("TRL GRPO", "DGPO"), ("TRL GRPO, LoRA", "DGPO, LoRA"), ("DGPO", "DGPO, LoRA")):
        step, update, memory = (a / b for a, b in zip(results[other], results[own], strict=True))
        print(f"{other} over {own}: {step:.2f} in time, {update:.2f} for the update alone, {memory:.2f} in memory")


if __name__ == "__main__":
    main()
