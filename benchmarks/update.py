"""One update of DGPO beside GRPO with its KL penalty and beside DAPO, on the same rollouts.

    python benchmarks/update.py [--width 1024] [--tokens 1024] [--repeats 15]

The model has Qwen2.5-7B's proportions: its head holds 8.3% as many weights as its layers. The three take turns on the
same weights at a learning rate of 0, and each ratio is taken within a round. An update is the reference's pass, the
policy's, and the optimizer's step. Memory is the peak of live tensors, with the weights and the optimizer's state.
A shared machine's noise can hide a difference of 1%, so the code that differs, the head's sums and the loss, is also
timed by itself.

The trainer's GRPO also logs entropy and distance. On a CPU this benchmark takes that work away, so that the baseline
does only what GRPO needs. The Triton kernel has no such variant: on a GPU, GRPO's time includes it.
"""

import argparse
import json
import statistics
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from safetensors.torch import save_file

import megatron_dgpo.launch.setup  # noqa: F401
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.head import sweep
from megatron_dgpo.head.tiles import operand_dtype
from megatron_dgpo.job import Job
from megatron_dgpo.launch.local import run_local
from megatron_dgpo.model_files.folder import open_model
from megatron_dgpo.model_files.shape import read_shape
from megatron_dgpo.model_files.weight_map import hf_shapes
from megatron_dgpo.samples import Sample, Score

NAMES, LAYERS = ("grpo", "dgpo", "dapo"), 2


def write_model(folder: Path, width: int) -> None:
    config = {"model_type": "qwen2", "num_hidden_layers": LAYERS, "hidden_size": width, "vocab_size": 1}
    config |= {
        "intermediate_size": width * 37 // 7 // 64 * 64,
        "num_attention_heads": width // 128,
        "num_key_value_heads": 1,
    }
    config["vocab_size"] = round(0.0835 * LAYERS * read_shape(config).layer_products / width)
    (folder / "config.json").write_text(json.dumps(config))
    shapes = hf_shapes(read_shape(config))
    tensors = {name: torch.randn(size) * 0.02 + ("norm" in name) for name, size in shapes.items()}
    save_file({name: tensor.bfloat16() for name, tensor in tensors.items()}, folder / "model.safetensors")


def partitions_only(self, sums, shifts, *tiles) -> None:
    for place, shift, tile in zip((sweep._AA, sweep._BB), shifts, tiles, strict=False):
        sums[place] += torch.add(2 * shift, tile, alpha=2 * self.half).clamp_(min=-80).exp_().sum(1)


def counted(function, seconds: list[float]):
    def timed(*arguments, **options):
        start, result = time.perf_counter(), function(*arguments, **options)
        seconds[-1] += time.perf_counter() - start
        return result

    return timed


def peak_bytes(update, held: int) -> int:
    if torch.cuda.is_available():
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        update()
        return held + torch.cuda.max_memory_allocated() - before
    with torch.profiler.profile(profile_memory=True) as profiler:
        update()
    events = [event for event in profiler.profiler.kineto_results.events() if event.name() == "[memory]"]
    return held + int(np.cumsum([event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]).max())


def compare(folder: Path, args: argparse.Namespace, world) -> None:
    from megatron_dgpo.engine.groups import megatron_groups
    from megatron_dgpo.engine.models import Models, load_models
    from megatron_dgpo.monitoring.metrics import StepMetrics
    from megatron_dgpo.monitoring.run_log import RunLog
    from megatron_dgpo.training.trainer import Trainer

    dtype = str(operand_dtype(torch.bfloat16, world.device)).removeprefix("torch.")
    settings = {"output_dir": folder, "model": {"path": str(folder), "dtype": dtype}, "data": {"train": "-"}}
    model, rng = open_model(str(folder)), np.random.default_rng(0)
    job = Job(make_config(settings), model, model, None, [])
    ids = partial(rng.integers, model.shape.vocab_size, dtype=np.int32)
    group = [Sample(ids(size=16), ids(size=args.tokens // 4 - 15), Score(n % 2)) for n in range(4)]
    with megatron_groups(job.config.parallel, world.device, 0) as groups:
        models, differing = load_models(job.policy, job.reference, job.config, groups), {name: [] for name in NAMES}

        def update(name: str) -> float:
            own = replace(job, config=make_config(settings, [f"algorithm.name={name}"]))
            used = Models(models.policy, None if name == "dapo" else models.reference)
            trainer, metrics = (
                Trainer(own, world, used, (None, None, None), RunLog(own, world)),
                StepMetrics(world, True),
            )
            differing[name].append(0.0)
            sums = sweep.Sweep._add_sums if name == "dgpo" else partitions_only
            trainer.loss = counted(trainer.loss, differing[name])
            with patch.object(sweep.Sweep, "_add_sums", counted(sums, differing[name])):
                start = time.perf_counter()
                trainer.backward(trainer.pack([group]), metrics, first_update=True)
                with metrics.timing("update"):
                    trainer.policy.step(0)
                return time.perf_counter() - start

        weights = list(models.policy.model.parameters())
        held = sum(x.nbytes for x in (*weights, *(w.main_grad for w in weights), *models.policy.optimizer_tensors()))
        frozen = sum(x.nbytes for x in models.reference.model.parameters())
        update("dgpo")
        memory = {name: peak_bytes(partial(update, name), held + frozen * (name != "dapo")) for name in NAMES}
        rounds = [{name: update(name) for name in np.roll(NAMES, n).tolist()} for n in range(args.repeats)]

    print(f"\nwidth {args.width}, {args.tokens} tokens, {dtype}, {world.device}; quartiles of {len(rounds)} rounds")
    print("| Update | Seconds | DGPO's time over it | Peak memory | DGPO's memory over it |\n" + "|---" * 5 + "|")
    for name in NAMES:
        low, middle, high = statistics.quantiles([100 * (one["dgpo"] / one[name] - 1) for one in rounds])
        seconds, more = statistics.median(one[name] for one in rounds), 100 * (memory["dgpo"] / memory[name] - 1)
        ratio = f"{middle:+.1f}% ({low:+.1f} to {high:+.1f})"
        print(
            f"| {name.upper()} | {seconds:.3g} | {ratio} | {memory[name] / 2**20:.0f} MiB | {more:+.2f}% |", flush=True
        )
    if world.device.type == "cpu":  # a GPU's clock would need a synchronisation at each call
        own, other = (statistics.median(differing[name][-len(rounds) :]) for name in ("dgpo", "grpo"))
        share = (own - other) / statistics.median(one["grpo"] for one in rounds)
        print(f"In the code that differs: DGPO {own:.4f} s, GRPO {other:.4f} s, {share:+.2%} of an update", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in {"width": 1024, "tokens": 1024, "repeats": 15}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        write_model(Path(folder), args.width)
        raise SystemExit(run_local(partial(compare, Path(folder), args), 1))


if __name__ == "__main__":
    main()
