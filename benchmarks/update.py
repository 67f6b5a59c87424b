"""The paper's cost table: one update of PPO, GRPO, DGPO and DAPO, on the same rollouts.

    python benchmarks/update.py [--width 1024] [--tokens 1024] [--repeats 15]

The model has Qwen2.5-7B's proportions: its head holds 8.3% as many weights as its layers. The four alternate on the
same weights at a learning rate of 0, and each ratio is taken within a round. An update is the reference's pass, the
policy's, and the optimizer's step; for PPO also the old values, and the critic's pass and step. PPO and GRPO have a KL
penalty. Memory is the peak of live tensors, with the weights and the optimizers' state. A shared machine's noise can
hide a difference of 2%, so operations are counted too: two for each term of a matrix product or of attention, and one
for each element in any other operator. The code in which DGPO and GRPO differ is also timed by itself.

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
from device import CUDA, DTYPE_NAME, clock, describe, peak_bytes, reset_peak
from random_qwen import write_weights
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import megatron_dgpo.runtime.setup  # noqa: F401
from megatron_dgpo.algorithm.head import sweep
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.models.files.critic import open_critic
from megatron_dgpo.models.files.families import read_shape
from megatron_dgpo.models.files.folder import open_model
from megatron_dgpo.runtime.local import run_local
from megatron_dgpo.samples import Sample, Score
from megatron_dgpo.training.job import Job

NAMES, LAYERS = ("ppo", "grpo", "dgpo", "dapo"), 2
PAPER = {"ppo": "+129.4% | +56.7%", "dgpo": "+3.6% | +0.6%"}  # its time and memory over GRPO's, on Qwen2.5-7B


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__.rstrip("_")
        given = [x for x in tree_leaves(args) if isinstance(x, torch.Tensor)]
        if name in ("mm", "addmm", "bmm"):
            self.count += 2 * given[-2].numel() * given[-1].shape[-1]
        elif "attention" in name:  # causal attention computes half of the square
            self.count += (5 if "backward" in name else 2) * given[0].numel() * given[0].shape[-2]
        elif not function.is_view and "empty" not in name:
            self.count += max(
                (x.numel() for x in tree_leaves((given, result)) if isinstance(x, torch.Tensor)), default=0
            )
        return result


def operations(update) -> int:
    with Operations() as counter:
        update()
    return counter.count


def write_model(folder: Path, width: int) -> None:
    config = {"model_type": "qwen2", "num_hidden_layers": LAYERS, "hidden_size": width, "vocab_size": 1}
    config |= {
        "intermediate_size": width * 37 // 7 // 64 * 64,
        "num_attention_heads": width // 128,
        "num_key_value_heads": 1,
    }
    config["vocab_size"] = round(0.0835 * LAYERS * read_shape(config).layer_products / width)
    (folder / "config.json").write_text(json.dumps(config))
    write_weights(folder, config)


def partitions_only(self, sums, shifts, *tiles) -> None:
    for place, shift, tile in zip((sweep._AA, sweep._BB), shifts, tiles, strict=False):
        sums[place] += torch.add(2 * shift, tile, alpha=2 * self.half).clamp_(min=-80).exp_().sum(1)


def counted(function, seconds: list[float]):
    def timed(*arguments, **options):
        start = time.perf_counter()
        result = function(*arguments, **options)
        seconds[-1] += time.perf_counter() - start
        return result

    return timed


def added_bytes(update) -> int:
    """Returns the peak of the tensors that an update allocates. A CPU process's own peak would be too coarse."""
    if CUDA:
        before = reset_peak()
        update()
        return peak_bytes() - before
    with torch.profiler.profile(profile_memory=True) as profiler:
        update()
    events = [event for event in profiler.profiler.kineto_results.events() if event.name() == "[memory]"]
    return int(np.cumsum([event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]).max())


def compare(folder: Path, args: argparse.Namespace, world) -> None:
    from megatron_dgpo.models.mcore.models import Models, load_models
    from megatron_dgpo.models.mcore.process_groups import init_process_groups
    from megatron_dgpo.training.monitoring.metrics import StepMetrics
    from megatron_dgpo.training.monitoring.run_log import RunLog
    from megatron_dgpo.training.trainer import Trainer

    settings = {"output_dir": folder, "model": {"path": str(folder), "dtype": DTYPE_NAME}, "data": {"train": "-"}}
    model, rng = open_model(str(folder)), np.random.default_rng(0)
    job = Job(make_config(settings), model, model, None, [])
    ids = partial(rng.integers, model.shape.vocab_size, dtype=np.int32)
    group = [Sample(ids(size=16), ids(size=args.tokens // 4 - 15), Score(n % 2)) for n in range(4)]
    with init_process_groups(job.config.parallel, world.device, 0) as groups:
        critic = open_critic(str(folder), job.config.parallel, None)
        models = load_models(job.policy, job.reference, job.config, groups, {"critic": critic})
        differing = {name: [] for name in NAMES}

        def update(name: str) -> float:
            kl_coef = 0.001 if name in ("ppo", "grpo") else 0.0
            overrides = [f"algorithm={{name: {name}, kl_coef: {kl_coef}}}", "critic.lr=0"]
            own = replace(job, config=make_config(settings, overrides))
            others = models.others if name == "ppo" else {}
            used = Models(models.policy, None if name == "dapo" else models.reference, others, None)
            trainer = Trainer(own, world, used, (None, None, None), RunLog(own, world))
            metrics = StepMetrics(world, True)
            differing[name].append(0.0)
            sums = sweep.Sweep._add_sums if name == "dgpo" else partitions_only
            trainer.loss = counted(trainer.loss, differing[name])
            with patch.object(sweep.Sweep, "_add_sums", counted(sums, differing[name])):
                start = clock()
                batches = trainer.pack([group])
                trainer.objective.begin_step(1, batches, metrics)
                trainer.backward(batches, metrics, first_update=True)
                with metrics.timing("update"):
                    trainer.policy.step(0)
                trainer.objective.update_models(1, batches, metrics)
                return clock() - start

        def held(name: str) -> int:
            tensors = [] if name == "dapo" else list(models.reference.model.parameters())
            trained = models.trained if name == "ppo" else [models.policy]
            for one in trained:
                tensors += [*(x for w in one.model.parameters() for x in (w, w.main_grad)), *one.optimizer_tensors()]
            return sum(x.nbytes for x in tensors)

        update("ppo")
        memory = {name: held(name) + added_bytes(partial(update, name)) for name in NAMES}
        counts = {name: operations(partial(update, name)) for name in NAMES}
        rounds = [{name: update(name) for name in np.roll(NAMES, n).tolist()} for n in range(args.repeats)]

    print(f"\nwidth {args.width}, {args.tokens} tokens, {DTYPE_NAME}, {describe()}; quartiles of {len(rounds)} rounds")
    print("| Over GRPO's | Time | Operations | Peak memory | The paper's time | Its memory |\n" + "|---" * 6 + "|")
    for name in (name for name in NAMES if name != "grpo"):
        low, middle, high = statistics.quantiles([100 * (one[name] / one["grpo"] - 1) for one in rounds])
        more = " | ".join(f"{figures[name] / figures['grpo'] - 1:+.2%}" for figures in (counts, memory))
        print(f"| {name.upper()} | {middle:+.1f}% ({low:+.1f} to {high:+.1f}) | {more} | {PAPER.get(name, '|')} |")
    seconds = statistics.median(one["grpo"] for one in rounds)
    print(f"GRPO: {seconds:.3g} s, {counts['grpo']:.3g} operations, {memory['grpo'] / 2**20:.0f} MiB")
    if not CUDA:  # a GPU's clock would need a synchronisation at each call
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
