"""An update with `train.share_prompts` on, beside the same update with it off.

    python benchmarks/shared_prompts.py [--width 512] [--repeats 5]

The model is update.py's, with Qwen2.5-7B's proportions. An update is the packing, the reference's pass, the policy's
and the optimizer's step, on one group of 16. The two settings alternate on the same weights, and each ratio is taken
within a round. The paper's lengths are divided by 8, so that a CPU finishes: 150 and a log-normal 8,192 tokens.
"""

import argparse
import statistics
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
from update import write_model

from megatron_dgpo.algorithm.head.tiles import operand_dtype
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.models.files.folder import open_model
from megatron_dgpo.runtime.local import run_local
from megatron_dgpo.samples import Sample, Score
from megatron_dgpo.training.job import Job
from megatron_dgpo.training.planning.responses import Responses

LENGTHS = {
    "2,048 and 256": (2048, [256] * 16),
    "256 and 256": (256, [256] * 16),
    "40 and 256": (40, [256] * 16),
    "The paper's, over 8": (19, Responses(1024, 2560, 1).lengths(16)),
}


def compare(folder: Path, args: argparse.Namespace, world) -> None:
    from megatron_dgpo.models.mcore.models import load_models
    from megatron_dgpo.models.mcore.process_groups import init_process_groups
    from megatron_dgpo.training.monitoring.metrics import StepMetrics
    from megatron_dgpo.training.monitoring.run_log import RunLog
    from megatron_dgpo.training.trainer import Trainer

    dtype = str(operand_dtype(torch.bfloat16, world.device)).removeprefix("torch.")
    settings = {"output_dir": folder, "model": {"path": str(folder), "dtype": dtype}, "data": {"train": "-"}}
    model = open_model(str(folder))
    job = Job(make_config(settings, ["train.max_tokens_per_microbatch=8192"]), model, model, None, [])
    ids = partial(np.random.default_rng(0).integers, model.shape.vocab_size, dtype=np.int32)
    with init_process_groups(job.config.parallel, world.device, 0) as pg:
        models = load_models(job.policy, job.reference, job.config, pg)
        trainer, when_on = (
            Trainer(job, world, models, (None, None, None), RunLog(job, world)),
            models.policy.least_saving,
        )

        def update(group: list[Sample], share: bool) -> tuple[float, int]:
            models.policy.least_saving, start = when_on if share else None, time.perf_counter()
            trainer.backward(batches := trainer.pack([group]), StepMetrics(world, True), first_update=True)
            models.policy.step(0)  # this reads the gradient's norm, and so waits for a GPU
            return time.perf_counter() - start, sum(len(batch.input_ids) for batch in batches)

        print(f"\nwidth {args.width}, {dtype}, {world.device}; medians and ranges of {args.repeats} rounds")
        print(
            "| Prompt and response tokens | Tokens computed, off | On | Seconds, off | Times as fast |\n"
            + "|---" * 5
            + "|"
        )
        for name, (length, responses) in LENGTHS.items():
            prompt = ids(size=length)
            group = [Sample(prompt, ids(size=size), Score(n % 2)) for n, size in enumerate(responses)]
            update(group, True)
            rounds = [{share: update(group, share) for share in (n % 2 == 0, n % 2 == 1)} for n in range(args.repeats)]
            ratios, seconds = [one[False][0] / one[True][0] for one in rounds], [one[False][0] for one in rounds]
            figures = f"{rounds[0][False][1]:,} | {rounds[0][True][1]:,} | {statistics.median(seconds):.3g}"
            spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
            print(f"| {name} | {figures} | {spread} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--width", type=int, default=512)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        write_model(Path(folder), args.width)
        raise SystemExit(run_local(partial(compare, Path(folder), args), 1))


if __name__ == "__main__":
    main()
