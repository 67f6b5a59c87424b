"""SmolLM2-135M learns the addition job from rewards, and again from that trained model with no reward.

    python benchmarks/distillation.py [--output runs/distillation]

Both runs start from the same model, in fp32 at the learning rate of examples/addition. RL takes 4 prompts x 8 responses
a step, and distillation 8 prompts x 1, from rows without answers. Accuracy is on the 100 prompts, one sample each.
"""

import argparse
import json
import subprocess
import sys
from itertools import accumulate
from pathlib import Path

from megatron_dgpo import train

JOB = Path(__file__).parents[1] / "examples/addition"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("runs/distillation"))
    folder = parser.parse_args().output
    subprocess.run([sys.executable, JOB / "prepare.py", folder], check=True)
    rows = list(map(json.loads, (folder / "problems.jsonl").read_text().splitlines()))
    both = {"model": {"path": folder / "model", "dtype": "float32"}, "parallel.pipeline": 1, "train.steps": 6}
    both |= {"data.eval.addition": rows, "eval.samples": 1, "eval.every": 2}
    rl = train(JOB / "config.yaml", both | {"output_dir": folder / "rl"}, data=rows)
    own = {"algorithm.name": "distill", "model.reference_path": rl.model_dir, "output_dir": folder / "distill"}
    own |= {"rollout.group_size": 1, "train.prompts_per_step": 8}
    distilled = train(JOB / "config.yaml", both | own, data=[{"prompt": row["prompt"]} for row in rows])

    print("| Method | Steps | Generated tokens | Accuracy |\n|---|---|---|---|")
    for name, run in {"DGPO": rl, "Distillation": distilled}.items():
        tokens = [0, *accumulate(step["rollout/tokens_generated"] for step in run.metrics)]
        for row in run.evaluations:
            print(f"| {name} | {row['step']} | {tokens[row['step']]:,.0f} | {row['eval/addition/avg']:.0%} |")


if __name__ == "__main__":
    main()
