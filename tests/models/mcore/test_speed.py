"""Work that is skipped, moved or overlapped must change no result. Times are for benchmarks/, not for here."""

import gzip
import json
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support.oracle import dense_stats
from support.ranks import on_ranks, rows
from support.runs import assert_same_run, train
from support.scenario import random_rollouts, replay_settings
from torch.utils.flop_counter import FlopCounterMode

from megatron_dgpo.algorithm.head import tiles
from megatron_dgpo.algorithm.head.passes import GradientSink
from megatron_dgpo.algorithm.head.stats import head_stats
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.models.files.folder import read_architecture
from megatron_dgpo.samples import Sample, Score

PRODUCT = 2 * 20 * 48 * 8


@pytest.mark.parametrize(
    ("kept", "clipped", "products"),
    [(0, 0, 5), (1920, 0, 4.5), (10**6, 0, 4), (0, 10, 3.5), (10**6, 15, 2.5), (0, 20, 2)],
)
def test_kept_logits_and_clipped_tokens_save_products_and_the_sink_gets_the_gradient(
    monkeypatch, kept, clipped, products
):
    monkeypatch.setitem(tiles.TILE_SHAPES, "cpu", (10, 8))
    monkeypatch.setitem(tiles.KEPT_BYTES, "cpu", kept)
    monkeypatch.setattr(
        "megatron_dgpo.algorithm.head.passes.add_product", lambda total, left, right: total.add_(left @ right)
    )
    torch.manual_seed(0)
    hidden, weight = (torch.randn(rows, 8, requires_grad=True) for rows in (20, 48))
    targets, upstream, buffer = torch.arange(20) * 2, torch.randn(20), torch.ones(48, 8)
    upstream[torch.randperm(20)[:clipped]] = 0
    with FlopCounterMode(display=False) as counter:
        stats = head_stats(
            hidden, weight, (hidden.detach(), weight.detach()), targets, sink=GradientSink(buffer, lambda: None)
        )
        stats.logprob.backward(upstream)
    assert counter.get_total_flops() == products * PRODUCT and weight.grad is None
    logits = hidden @ weight.T
    expected = torch.autograd.grad(dense_stats(logits, logits, targets)[0], (hidden, weight), upstream.double())
    torch.testing.assert_close((hidden.grad, buffer - 1), expected, rtol=1e-4, atol=1e-5)


def _small_buckets(job):
    from megatron_dgpo.models.mcore import trainable

    def config(real=trainable.DistributedDataParallelConfig, **options):
        return real(**options, bucket_size=5000)

    @contextmanager
    def no_sync(self, real=trainable.DistributedDataParallel.no_sync):
        assert torch.is_grad_enabled(), "a forward-only schedule would never leave this"
        with real(self):
            yield

    trainable.DistributedDataParallelConfig, trainable.DistributedDataParallel.no_sync = config, no_sync


@pytest.mark.parametrize(("tied", "layout"), [(False, "{data: 2}"), (True, "{data: 2, pipeline: 2, chunks: 2}")])
def test_overlapped_reduction_and_gather_change_no_bit(tmp_path, tied, layout):
    """Nothing looks at the weights between updates here, so each gather really is left to the next forward pass."""
    settings = replay_settings(tmp_path, random_rollouts(steps=2), tie_word_embeddings=tied, num_hidden_layers=4)
    shared = f"parallel={layout}", "train.grad_clip=1e9"  # the norm's last bit depends on the buckets
    assert train(settings, *shared, prepare=_small_buckets) == 0
    assert train(settings, *shared, "parallel.overlap=false", f"output_dir={tmp_path}/plain") == 0
    assert_same_run(tmp_path / "run", tmp_path / "plain", but="grad_norm")


def test_an_interleaved_run_resumes_without_interleaving(tmp_path):
    settings = replay_settings(tmp_path, random_rollouts(steps=2, groups=2), num_hidden_layers=4)
    assert train(settings, "train.steps=1", "parallel={pipeline: 2, chunks: 2}") == train(settings) == 0
    assert train(settings, f"output_dir={tmp_path}/whole") == 0
    resumed, whole = (rows(tmp_path / name / "metrics.jsonl")[1]["grad_norm"] for name in ("run", "whole"))
    assert resumed == pytest.approx(whole, rel=1e-3)


def _update_on_meta_tensors(world, settings, algorithms):
    from megatron_dgpo.models.mcore import cpu, reference, trainable
    from megatron_dgpo.models.mcore.models import load_models
    from megatron_dgpo.models.mcore.process_groups import init_process_groups
    from megatron_dgpo.training.monitoring.metrics import StepMetrics
    from megatron_dgpo.training.trainer import Trainer

    cpu._CPU = meta = torch.device("meta")
    cpu._for_megatron("type", lambda _, tensor: "torch.cuda.FloatTensor")
    trainable.load_weights = reference.load_weights = trainable._sum_gradients = lambda *_, **__: None
    torch.distributed.all_reduce = lambda *_, **__: None
    folder, counts = SimpleNamespace(shape=read_architecture(settings["model"]["path"])[1], in_bfloat16=True), []
    group = [Sample(np.arange(3), np.arange(4 + n), Score(n), np.zeros(4 + n)) for n in range(3)]
    for algorithm in algorithms:
        job = SimpleNamespace(config=make_config(settings, [algorithm]), policy=folder, reference=folder, notes=[])
        with init_process_groups(job.config.parallel, meta, 0) as groups:
            with meta:
                models = load_models(job.policy, job.reference, job.config, groups)
            trainer, metrics = (
                Trainer(job, world, models, (None, None, None), SimpleNamespace(log=print)),
                StepMetrics(world, True),
            )
            trainer.backward(trainer.pack([group]), metrics, first_update=True)
            counts.append(len(metrics.pending))
    return counts


def test_nothing_in_a_microbatch_reads_a_value_back(tmp_path):
    """A meta tensor has no values, so whatever would make the host wait for a GPU raises instead."""
    settings = replay_settings(tmp_path, random_rollouts())
    settings["train"]["recompute"] = "full"
    algorithms = ["algorithm={divergence: reverse_kl, importance_cap: 2}", "algorithm.name=grpo", "algorithm.name=fipo"]
    algorithms = [
        *algorithms,
        "algorithm={name: distill, entropy_coef: 1}",
        "algorithm={kl_coef: 1, kl_estimator: exact}",
    ]
    assert on_ranks(1, _update_on_meta_tensors, settings, algorithms) == [[1] * len(algorithms)]


def test_the_performance_metrics_and_the_trace(tmp_path):
    rollouts = random_rollouts()
    settings = replay_settings(tmp_path, rollouts)
    assert train(settings, "parallel={pipeline: 2}", "report={peak_tflops: 0.5, profile_step: 1}") == 0
    (metrics,) = rows(tmp_path / "run/metrics.jsonl")
    lengths = [(len(row["prompt_ids"] + row["response_ids"]), len(row["response_ids"])) for row in rollouts]
    matrices = 64 * (64 + 32 + 32 + 64) + 3 * 64 * 96  # q, k, v and o; gate, up and down
    flops = sum(6 * (3 * (n - 1) * (matrices + 64 * (n - 1)) + 101 * 64 * trained) for n, trained in lengths)
    assert metrics["perf/mfu"] == pytest.approx(flops / 2 / metrics["time/update"] / 0.5e12)
    assert metrics["perf/tokens_per_second_per_gpu"] == pytest.approx(
        sum(n for n, _ in lengths) / 2 / metrics["time/step"]
    )
    assert 0.1 < metrics["perf/peak_memory_gb"] < 10
    trace = json.loads(gzip.decompress((tmp_path / "run/trace-step-1-rank-1.json.gz").read_bytes()))
    assert any("FromHidden" in event.get("name", "") for event in trace["traceEvents"])
