"""`dgpo doctor` passes here, and fails when something is really broken."""

import socket
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from models.mcore.test_parity import MIXTURE
from support.checkpoints import make_checkpoint
from support.marks import repeat
from support.ranks import dgpo, on_ranks, redirect, run_ranks

from megatron_dgpo.commands.doctor.miniature import shrink
from megatron_dgpo.commands.doctor.speeds import describe_speeds
from megatron_dgpo.config.loading import make_config


@pytest.mark.heavy
def test_with_no_arguments():
    result = dgpo("doctor")
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.count("ok  ") == 8 and "bfloat16" in result.stdout and "TP2 x PP2" in result.stdout


def _examine(miniature, fault, log, world):
    from megatron_dgpo.commands.doctor.examination import examine

    redirect(log)
    fault(world)
    examine(miniature, world)


def nothing(world):
    pass


def a_bad_device(world):
    if world.rank == 1:
        torch.nn.functional.linear = lambda left, right: (left @ right.T).roll(1, 1)


def norm_gradients_left_unsummed(world):
    from megatron_dgpo.models.mcore.layers import RMSNorm

    def init(self, *args, real=RMSNorm.__init__, **options):
        real(self, *args, **options)
        self.weight.sequence_parallel = False

    RMSNorm.__init__ = init


def one_replica_never_refreshed(world):
    from megatron_dgpo.models.mcore.models import Models

    first = []

    def weights(self, real=Models.weights):
        first.append(list(real(self)))
        return iter(first[0 if world.rank == 1 else -1])

    Models.weights = weights


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (nothing, "through 2 layers of width 64: torch's flash attention"),
        (a_bad_device, "matrix product of 1 rows is off by 1.4 on rank 1"),
        pytest.param(norm_gradients_left_unsummed, "norm.weight is off by", marks=pytest.mark.heavy),
        pytest.param(one_replica_never_refreshed, "its weights were not refreshed", marks=pytest.mark.heavy),
    ],
)
def test_what_it_finds(tiny_model, tmp_path, fault, message):
    run = {"output_dir": "-", "model": {"path": str(tiny_model)}, "data": {"train": "-"}, "parallel": {"tensor": 2}}
    status = run_ranks(2, partial(_examine, shrink(make_config(run), None), fault, tmp_path / "log"))
    assert message in (tmp_path / "log").read_text() and status == (fault is not nothing)


def expert_gradients_left_unsummed(world):
    from megatron_dgpo.models.mcore import trainable

    def build_model(*args, real=trainable.build_model):
        model = real(*args)
        for parameter in model.parameters():
            parameter.allreduce = True
        return model

    trainable.build_model = build_model


@pytest.mark.parametrize(
    ("dtype", "parallel", "fault", "message"),
    [
        ("bfloat16", {"context": 2, "expert": 2}, nothing, "TP1 x CP2 x PP1 x DP1, EP2: every parameter within"),
        ("float32", {"tensor": 2}, expert_gradients_left_unsummed, "_proj.weight is off by"),
    ],
)
@pytest.mark.heavy
def test_it_takes_the_runs_experts_context_and_yarn(tmp_path, dtype, parallel, fault, message):
    model = {"path": str(make_checkpoint(tmp_path / "model", **MIXTURE)), "dtype": dtype, "yarn": {"factor": 8}}
    miniature = shrink(
        make_config({"output_dir": "-", "model": model, "data": {"train": "-"}, "parallel": parallel}), None
    )
    status = run_ranks(2, partial(_examine, miniature, fault, tmp_path / "log"))
    assert message in (tmp_path / "log").read_text() and status == (fault is not nothing)
    assert {"num_experts", "rope_scaling"} <= miniature.architecture.keys()


def _three_nodes_of_which_one_is_slow(world):
    """The transfers are real. The clock is not: work takes one second, or ten if the slow node has a part in it."""
    from megatron_dgpo.commands.doctor import speeds

    def timed(real, slow):
        def call(*args):
            clock[0] += 10 if world.rank == 1 or slow(*args) else 1
            return real(*args)

        return call

    clock, socket.gethostname = [0], lambda: f"node{world.rank}"
    speeds.time = SimpleNamespace(perf_counter=lambda: clock[0])
    torch.Tensor.__matmul__ = timed(torch.matmul, lambda *_: False)
    torch.distributed.batch_isend_irecv = timed(torch.distributed.batch_isend_irecv, lambda pair: pair[0].peer == 1)
    return speeds.measure_speeds(world)


def test_it_names_a_slow_node_and_not_its_neighbours():
    first, slow, last = on_ranks(3, _three_nodes_of_which_one_is_slow)[0]
    assert min(first.between, last.between) > 3 * slow.between and slow.inside is None
    warnings = describe_speeds([first, slow, first._replace(node="node2")])[1]
    assert len(warnings) == 2 and all(text.startswith("node node1 is slow") for text in warnings)
    assert "matrix products" in warnings[0] and "links between nodes" in warnings[1]


def adapter_gradients_left_unsummed(world):
    from megatron_dgpo.models.mcore.lora import LoraLayer

    def init(self, *args, real=LoraLayer.__init__):
        real(self, *args)
        for matrix in self.parameters():
            matrix.sequence_parallel = False

    LoraLayer.__init__ = init


@pytest.mark.parametrize(
    ("fault", "status", "text"),
    [(nothing, 0, "LoRA: every parameter within"), (adapter_gradients_left_unsummed, 1, ".lora_")],
)
@pytest.mark.heavy
def test_it_checks_a_lora_run_with_an_adapter(tiny_model, tmp_path, fault, status, text):
    settings = {"output_dir": "-", "model": {"path": str(tiny_model)}, "data": {"train": "-"}, "lora": {"rank": 2}}
    run = make_config(settings, ["parallel.tensor=2", "train.max_tokens_per_microbatch=64"])
    assert run_ranks(2, partial(_examine, shrink(run, None), fault, tmp_path / "log")) == status
    assert text in (tmp_path / "log").read_text()


def a_head_without_the_entropys_gradient(world):
    from megatron_dgpo.algorithm.head.gradient import Coefficients

    def of(upstream, *args, real=Coefficients.of):
        return real({name: x * (name != "entropy") for name, x in upstream.items()}, *args)

    Coefficients.of = of


@pytest.mark.parametrize(
    ("algorithm", "fault", "status", "text"),
    [
        ({"name": "distill", "exact_divergence": "forward_kl"}, nothing, 0, "exact KL, distill: every parameter"),
        repeat({"name": "sft"}, nothing, 0, "sft: every parameter within"),
        ({"name": "grpo", "entropy_coef": 1e-3}, a_head_without_the_entropys_gradient, 1, "is off by"),
    ],
)
def test_it_checks_the_runs_own_loss(tiny_model, tmp_path, algorithm, fault, status, text):
    teacher = make_checkpoint(tmp_path / "teacher", vocab_size=384, hidden_size=96)
    model = {"path": str(tiny_model), "reference_path": str(teacher), "dtype": "float32"}
    settings = {"output_dir": "-", "model": model, "data": {"train": "-"}, "algorithm": algorithm}
    small = shrink(make_config(settings, ["train.max_tokens_per_microbatch=128"]), None)
    assert run_ranks(1, partial(_examine, small, fault, tmp_path / "log")) == status, (tmp_path / "log").read_text()
    assert text in (tmp_path / "log").read_text()
