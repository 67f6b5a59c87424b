"""Checks that a micro-batch has no host synchronisation, and that an offload frees the GPU's memory."""

import traceback
import warnings
from contextlib import contextmanager
from dataclasses import replace

import pytest
import torch
from gpu.test_gradients import WIDE_HEADS
from models.mcore.test_parity import BF16, RECOMPUTE, SHARED
from support import gpu
from support.ranks import on_ranks
from support.scenario import random_rollouts, replay_settings, with_long_prompts, with_masks
from training.test_corrections import check_offloading

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.training.job import prepare_job

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not gpu.RANKS_SEE_CUDA, reason="needs a CUDA build of torch")]
VARIANTS = {
    "dgpo": [],
    "shared prompts": [SHARED, RECOMPUTE],
    "fp32": ["model.dtype=float32"],
    "lora": ["lora.rank=8", "model.reference_path=null"],
    "ppo": ["algorithm.name=ppo"],
    "fipo": ["algorithm.name=fipo"],
    "distillation": ["algorithm={name: distill, entropy_coef: 0.1}"],
    "sft": ["algorithm.name=sft"],
}


@contextmanager
def recording_waits(places):
    """Appends the call stack of each operation that makes the host wait for the device."""

    def record(message, *_):
        if "synchronizing CUDA operation" in str(message):
            places.append("".join(traceback.format_stack(limit=8)))

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = record
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode("default")


def _waits_of_each_pass(world, jobs):
    """Returns, for each job, a list of waits for each pass through the pipeline."""
    from megatron_dgpo.models.mcore import schedule
    from megatron_dgpo.training.trainer import train

    def get_forward_backward_func(real=schedule.get_forward_backward_func):
        def run(**options):
            passes.append([])
            with recording_waits(passes[-1]):
                real()(**options)

        return run

    schedule.get_forward_backward_func, found, control = get_forward_backward_func, {}, []
    with recording_waits(control):
        torch.ones(1, device=world.device).item()
    assert control, "the detector misses even a plain read"
    for name, job in jobs.items():
        found[name] = passes = []
        train(job, world)
    return found


def test_the_host_never_waits(tmp_path):
    """Both steps have the same rollouts. The first may wait, because it compiles kernels."""
    rollouts = with_masks(with_long_prompts(random_rollouts()))
    settings = replay_settings(tmp_path, [*rollouts, *(row | {"step": 2} for row in rollouts)], **WIDE_HEADS)
    common = BF16, "model.layer_spec=torch", "train={max_tokens_per_microbatch: 64, lr: 1e-5}"
    jobs = {
        name: prepare_job(make_config(settings, [*common, *own, f"output_dir={tmp_path / name}"]))
        for name, own in VARIANTS.items()
    }
    (found,) = on_ranks(1, _waits_of_each_pass, jobs)
    assert all(len(passes) >= 4 for passes in found.values())
    waits = {place: name for name, passes in found.items() for one in passes[len(passes) // 2 :] for place in one}
    assert not waits, "\n".join(f"with {name}:\n{place}" for place, name in waits.items())


def _reserved_bytes(world, config, shape):
    from megatron_dgpo.commands.doctor.full_length import backward, few_layers, full_batches, random_models
    from megatron_dgpo.models.mcore.process_groups import init_process_groups

    with init_process_groups(config.parallel, world.device, 0) as pg:
        work, figures = few_layers(config, shape, pg), []
        models = random_models(work, pg)
        for share in (1, 0.3, 0.6):
            models.reference.forward(batches := full_batches(work, pg, share))
            backward(models, batches, config)
            models.policy.step(lr=0)
            del batches
            training = torch.cuda.memory_reserved()
            with models.offloaded():
                figures.append((training, torch.cuda.memory_reserved()))
        return sum(weight.nbytes for weight in models.policy.model.parameters()), figures


class TestOffload:
    def test_it_changes_no_result(self, tmp_path):
        check_offloading(tmp_path, "bfloat16")

    def test_it_gives_the_memory_back(self, tmp_path):
        """Of the 20 bytes for each parameter, only the policy's two may stay, after updates of any length."""
        job = prepare_job(make_config(replay_settings(tmp_path, random_rollouts(), **WIDE_HEADS), [BF16]))
        shape = replace(job.policy.shape, **gpu.sized({"vocab_size": 151936, "width": 1536, "ffn_width": 8960}, {}))
        lengths = {"max_tokens_per_microbatch": gpu.sized(4096, 32)}
        config = job.config.changed(model={"layer_spec": "torch"}, train=lengths)
        ((weights, figures),) = on_ranks(1, _reserved_bytes, config, shape)
        print(f"{weights:,} bytes of weights; reserved in training and offloaded: {figures}")
        for training, offloaded in figures:
            assert training > 9 * weights and offloaded < 2 * weights
