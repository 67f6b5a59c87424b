"""Write two random models and the data that take them through SFT, reinforcement learning and distillation.

    python examples/pipeline/prepare.py runs/pipeline/inputs
    dgpo train examples/pipeline/sft.yaml
    dgpo train examples/pipeline/rl.yaml
    dgpo train examples/pipeline/distill.yaml

The task is the demo's sum of four digits. Most of the SFT examples guess, and the rest work the sum out.
"""

import argparse
from pathlib import Path

from megatron_dgpo.commands.demo.build import write_random_model, write_task


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    write_random_model(folder / "large")
    write_random_model(folder / "small", hidden_size=48, intermediate_size=96)
    write_task(folder)


if __name__ == "__main__":
    main()
