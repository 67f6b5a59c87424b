"""The Triton kernels against float64, in Triton's interpreter or on a GPU, and their build for the H20."""

import math
import os
import re
import subprocess
import sys
from importlib import import_module
from importlib.util import find_spec

import pytest
import torch
from support import ROOT, gpu
from support.interpreter import allow_new_numpy
from support.needs import missing
from support.oracle import dense_stats, relative_error, whole_stats

from megatron_dgpo import token_stats, token_stats_from_logits
from megatron_dgpo.algorithm.head import tiles
from megatron_dgpo.algorithm.head.stats import head_stats

pytestmark = pytest.mark.triton
DEVICE = "cuda" if gpu.IS_REAL else "cpu"


@pytest.fixture(autouse=True, scope="module")
def _triton_is_installed():
    if gpu.IS_REAL:
        return
    if find_spec("triton") is None or os.environ.get("TRITON_INTERPRET") != "1":  # read as Triton is imported
        missing("these need Triton and TRITON_INTERPRET=1, as in `make test-py312`")
    allow_new_numpy(import_module("triton.runtime.interpreter"))


@pytest.fixture
def only_kernels(monkeypatch):
    for module in ("sweep", "gradient"):
        monkeypatch.setattr(f"megatron_dgpo.algorithm.head.{module}.strips", None)  # which torch's path would call
    torch.manual_seed(0)
    with torch.device(DEVICE):
        yield


@pytest.fixture
def small_tiles(only_kernels, monkeypatch):
    monkeypatch.setattr(import_module("megatron_dgpo.algorithm.head.kernels"), "BLOCK", 16)
    monkeypatch.setitem(tiles.TILE_SHAPES, DEVICE, (4, 40))
    monkeypatch.setitem(tiles.KEPT_BYTES, DEVICE, 1000)


@pytest.mark.gpu
@pytest.mark.parametrize("with_kl", [False, True])
def test_from_hidden_states(small_tiles, with_kl):
    hidden, weight, ref_hidden, ref_weight = (torch.randn(rows, 8) for rows in (6, 96, 6, 96))
    targets, upstream = torch.tensor([0, 39, 40, 90, 15, 16]), torch.tensor([1, 0, -2, 0.5, 1, 1])
    exact = [x.double().requires_grad_() for x in (hidden, weight)]
    logits, ref_logits = exact[0] @ exact[1][:91].T, ref_hidden.double() @ ref_weight[:91].double().T
    log_p, log_q = ((x / 0.7).log_softmax(-1) for x in (logits, ref_logits))
    expected = dense_stats(logits, ref_logits, targets, 0.7)
    divergence = (log_p.exp() * (log_p - log_q)).sum(-1) if with_kl else expected[2]
    expected = (
        *expected,
        log_q[range(6), targets],
        divergence,
        *torch.autograd.grad(expected[0], exact, upstream.double()),
    )

    given, options = (hidden.requires_grad_(), weight.requires_grad_()), {"vocab_size": 91, "temperature": 0.7}
    stats = head_stats(*given, (ref_hidden, ref_weight), targets, with_kl=with_kl, **options)
    fields = stats.logprob, stats.entropy, stats.hellinger, stats.ref_logprob, stats.divergence
    actual = *fields, *torch.autograd.grad(stats.logprob, given, upstream)
    assert max(map(relative_error, actual, expected)) < 1e-5
    assert head_stats(*given, None, targets, **options).logprob.equal(stats.logprob)
    assert not token_stats(*given, *given, targets, **options).hellinger.any()


@pytest.mark.gpu
@pytest.mark.parametrize("names", [["entropy"], ["logprob", "entropy", "hellinger", "reverse_kl", "forward_kl"]])
def test_the_whole_vocabularys_gradient(small_tiles, names):
    hidden, weight, ref_hidden, ref_weight = (torch.randn(rows, 8).requires_grad_() for rows in (6, 96, 6, 96))
    targets, upstream = torch.tensor([0, 39, 40, 90, 15, 16]), torch.randn(len(names), 6) * (torch.arange(6) != 1)
    exact = whole_stats(hidden.double() @ weight[:91].double().T, ref_hidden @ ref_weight[:91].T, targets, 0.7)
    stats = token_stats(
        hidden, weight, ref_hidden, ref_weight, targets, vocab_size=91, temperature=0.7, differentiate=names
    )
    got, want = (torch.stack([found[name] for name in names]) for found in (vars(stats), exact))
    gradients = (torch.autograd.grad((x * upstream).sum(), (hidden, weight)) for x in (got, want))
    assert max(relative_error(got, want), *map(relative_error, *gradients)) < 1e-5


@pytest.mark.gpu
def test_from_transposed_half_precision_logits_with_holes_and_a_nan(small_tiles):
    logits, ref_logits = (torch.randn(50, 5).mul(4).half().T for _ in range(2))
    logits[0, :45] = ref_logits[1, 3:] = -math.inf
    logits[4, 7], targets = math.nan, torch.full((5,), 49)
    stats = token_stats_from_logits(logits.requires_grad_(), ref_logits, targets)
    expected = dense_stats(logits, ref_logits, targets)
    for got, want in zip(vars(stats).values(), expected, strict=True):
        torch.testing.assert_close(got.double(), want, rtol=1e-5, atol=1e-5, equal_nan=True)
    got, want = (torch.autograd.grad(logprob.sum(), logits)[0] for logprob in (stats.logprob, expected[0]))
    torch.testing.assert_close(got, want, equal_nan=True)


@pytest.mark.gpu
@pytest.mark.parametrize("strides", [(2**30 + 8, 1), (1, 2**26 + 8)], ids=["rows", "columns"])
def test_offsets_past_two_to_the_31(small_tiles, strides):
    """On a CPU, only the pages that are touched take memory."""
    from megatron_dgpo.algorithm.head.gradient import Coefficients, logit_gradient

    small, targets = torch.randn(3, 40).half(), torch.tensor([39, 0, 33])
    spread = torch.empty_strided(small.shape, strides, dtype=torch.float16).copy_(small)
    assert spread.untyped_storage().nbytes() > 2**32
    stats = token_stats_from_logits(spread, spread, targets)
    assert relative_error(stats.logprob, dense_stats(small, small, targets)[0]) < 1e-5
    coefficients = Coefficients(frozenset({"logprob"}), torch.stack([small.float().logsumexp(1), torch.ones(3)]))
    logit_gradient([spread], spread, slice(0, 40), targets, coefficients, 1.0)
    assert relative_error(spread, torch.eye(40)[targets] - small.double().softmax(1)) < 1e-3


@pytest.mark.gpu
@pytest.mark.parametrize(("dtype", "gradient_error"), [(torch.bfloat16, 1e-2), (torch.float32, 1e-4)])
@pytest.mark.parametrize("names", [["logprob"], ["logprob", "entropy", "hellinger", "reverse_kl", "forward_kl"]])
@pytest.mark.parametrize(("tokens", "vocab_size"), gpu.sized([(4099, 16411), (67, 151936)], [(3, 2075)]))
def test_at_the_shipped_block_and_tile_sizes(
    only_kernels, monkeypatch, tokens, vocab_size, names, dtype, gradient_error
):
    """On a GPU, one case has ragged tiles in both directions, and the other has Qwen2.5's vocabulary."""
    monkeypatch.setattr(tiles, "cpu_multiplies_bfloat16", lambda: False)  # like a GPU, a CPU then has fp32 logits
    monkeypatch.setitem(tiles.KEPT_BYTES, DEVICE, 2 * tokens * vocab_size)  # the other half is projected again
    sizes = (tokens, 64), (vocab_size + 5, 64), (tokens, 96), (vocab_size + 5, 96)
    given = [(0.5 * torch.randn(size)).to(dtype).requires_grad_() for size in sizes]
    wide = [x.detach().double().requires_grad_() for x in given]
    targets, upstream = torch.randint(vocab_size, (tokens,)), torch.randn(len(names), tokens)
    exact = whole_stats(wide[0] @ wide[1][:vocab_size].T, wide[2] @ wide[3][:vocab_size].T, targets, 0.7)
    stats = vars(token_stats(*given, targets, vocab_size=vocab_size, temperature=0.7, differentiate=names[1:]))
    assert max(relative_error(stats[name], exact[name]) for name in {*names, "entropy", "hellinger"}) < 1e-5
    got, want = (
        torch.autograd.grad((torch.stack([found[name] for name in names]) * upstream).sum(), leaves[:2])
        for found, leaves in ((stats, given), (exact, wide))
    )
    assert max(map(relative_error, got, want)) < gradient_error


def test_every_variant_compiles_for_sm_90_and_spills_no_register(tmp_path, record_property):
    report = subprocess.check_output([sys.executable, ROOT / "tests/support/hopper.py", tmp_path], text=True)
    usage = re.findall(r"REG:(\d+) STACK:(\d+) .*LOCAL:(\d+)", report)
    record_property("registers", [registers for registers, _, _ in usage])
    assert [spilled for _, *spilled in usage] == [["0", "0"]] * 14
