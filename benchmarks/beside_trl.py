"""DGPO here beside TRL's GRPO with a reference, on a random model in one of Qwen2.5's shapes.

    python benchmarks/beside_trl.py update [--size 1.5B] [--length 4096] [--prompts 2] [--micro-batch 2] [--repeats 2]
    python benchmarks/beside_trl.py step [--size 1.5B] [--length 128] [--prompts 16] [--micro-batch 16] [--repeats 1]

update  Both train on the same recorded responses, which all have the given length.
step    Both also generate, without vLLM. Lengths are geometric with the given mean, and are cut at three times that.

A prompt has 128 tokens and 8 responses, and a step is one update. Our micro-batches may hold as many tokens as TRL's
longest. The first step compiles kernels, so it is shown apart. trainers.py has the other settings.
"""

import argparse
import json
import statistics
import tempfile
from pathlib import Path

from device import DTYPE_NAME, describe, spread
from random_qwen import SIZES, write_model, write_rollouts
from trainers import NOISE, Run, noise, ours, trl

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.config.schema import Config

PROMPT_TOKENS, GROUP_SIZE = 128, 8
DEFAULTS = {
    "update": {"length": 4096, "prompts": 2, "micro_batch": 2, "repeats": 2},
    "step": {"length": 128, "prompts": 16, "micro_batch": 16, "repeats": 1},
}


def write_job(folder: Path, args: argparse.Namespace) -> Config:
    steps, generates = 1 + args.repeats, args.work == "step"
    model = write_model(folder / "model", args.size, args.length if generates else None)
    longest = 3 * args.length if generates else args.length
    settings = {
        "output_dir": folder / "run",
        "model": {"path": str(model), "dtype": DTYPE_NAME},
        "rollout": {"group_size": GROUP_SIZE, "max_response_tokens": longest},
        "train": {
            "steps": steps,
            "prompts_per_step": args.prompts,
            "max_tokens_per_microbatch": args.micro_batch * (PROMPT_TOKENS + longest),
        },
    }
    if generates:
        problems = ({"prompt": f"{n} ".ljust(PROMPT_TOKENS, "+"), "answer": "0"} for n in range(steps * args.prompts))
        (data := folder / "problems.jsonl").write_text("".join(json.dumps(row) + "\n" for row in problems))
        settings |= {"data": {"train": str(data), "prompt_template": "{question}"}, "reward": {"function": NOISE}}
    else:
        lengths = [(PROMPT_TOKENS, args.length)] * steps
        recording = write_rollouts(folder / "rollouts.jsonl", args.size, args.prompts, GROUP_SIZE, lengths)
        settings["rollout"] |= {"engine": "replay", "replay_path": recording}
    return make_config(settings)


def show(name: str, run: Run, responses: int) -> float:
    """Prints a trainer's row, and returns its response tokens a second."""
    (first, *whole), (_, *rollout), (_, *lengths) = map(
        run.column, ("time/step", "time/rollout", "response/length_mean")
    )
    speed, memory = responses * sum(lengths) / sum(whole), f"{run.peak_bytes / 1e9:.2f} GB"
    times = f"{first:.3g} | {spread(whole)} | {statistics.median(rollout):.3g}"
    print(f"| {name} | {times} | {statistics.mean(lengths):.0f} | {speed:,.0f} | {memory} |", flush=True)
    return speed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("work", choices=DEFAULTS)
    parser.add_argument("--size", choices=SIZES, default="1.5B")
    for name in DEFAULTS["update"]:
        parser.add_argument(f"--{name.replace('_', '-')}", type=int)
    parser.set_defaults(**DEFAULTS[parser.parse_args().work])
    args = parser.parse_args()
    if (responses := args.prompts * GROUP_SIZE) % args.micro_batch:
        parser.error(f"--micro-batch must divide a step's {responses} responses")
    with tempfile.TemporaryDirectory() as folder:
        config = write_job(Path(folder), args)
        our_run = ours(config)
        print("| Trainer | First step, seconds | Later steps | Rollout | Mean length | Tokens a second | Peak memory |")
        print("|---" * 7 + "|")
        our_speed = show("DGPO", our_run, responses)
        their_run = trl(config, noise, args.micro_batch)
        their_speed = show("TRL GRPO", their_run, responses)
    memory = our_run.peak_bytes / their_run.peak_bytes
    setup = f"{args.size}, {DTYPE_NAME}, {describe()}"
    print(f"{our_speed / their_speed:.2f} times TRL's speed in {memory:.2f} of its memory ({setup})")


if __name__ == "__main__":
    main()
