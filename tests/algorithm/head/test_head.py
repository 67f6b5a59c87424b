import math
import subprocess
import sys

import pytest
import torch
import torch.distributed as dist
from hypothesis import given
from hypothesis import strategies as st
from support.oracle import dense_stats, relative_error
from support.ranks import on_ranks
from torch.utils._python_dispatch import TorchDispatchMode

from megatron_dgpo import token_stats, token_stats_from_logits
from megatron_dgpo.algorithm.head import tiles
from megatron_dgpo.algorithm.head.stats import head_stats


@pytest.fixture(autouse=True, scope="module")
def small_tiles():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(tiles.TILE_SHAPES, "cpu", (7, 16))
        yield


def inputs(tokens=23, width=12, rows=53, vocab_size=None, dtype=torch.float32, seed=0):
    torch.manual_seed(seed)
    shapes = [(tokens, width), (rows, width), (tokens, width + 4), (rows, width + 4)]
    tensors = [(torch.randn(shape) * 0.8).to(dtype).requires_grad_() for shape in shapes]
    return *tensors, torch.randint(vocab_size or rows, (tokens,))


def expected(hidden, weight, ref_hidden, ref_weight, targets, upstream, vocab_size=None, temperature=1.0):
    hidden, weight = (x.detach().cpu().double().requires_grad_() for x in (hidden, weight))
    ref_logits = ref_hidden.cpu().double() @ ref_weight.cpu().double()[:vocab_size].T
    stats = dense_stats(hidden @ weight[:vocab_size].T, ref_logits, targets.cpu(), temperature)
    return *stats, *torch.autograd.grad(stats[0], (hidden, weight), upstream.cpu().double())


def actual(hidden, weight, ref_hidden, ref_weight, targets, upstream, from_logits=False, **options):
    if from_logits:
        stats = token_stats_from_logits(hidden @ weight.T, ref_hidden @ ref_weight.T, targets, **options)
    else:
        stats = token_stats(hidden, weight, ref_hidden, ref_weight, targets, **options)
    assert not stats.entropy.requires_grad and not stats.hellinger.requires_grad
    *gradients, of_reference = torch.autograd.grad(
        stats.logprob, (hidden, weight, ref_weight), upstream, allow_unused=True
    )
    assert of_reference is None
    return [x.detach().cpu() for x in (stats.logprob, stats.entropy, stats.hellinger, *gradients)]


@given(st.integers(1, 30), st.integers(2, 70), st.integers(0, 20), st.floats(0.3, 3), st.booleans())
def test_matches_the_dense_formulas(tokens, vocab_size, padding, temperature, from_logits):
    args = *inputs(tokens, rows=vocab_size + padding, vocab_size=vocab_size), torch.randn(tokens)
    options = {"vocab_size": vocab_size, "temperature": temperature}
    for got, want in zip(actual(*args, from_logits, **options), expected(*args, **options), strict=True):
        torch.testing.assert_close(got.double(), want, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("dtype", "native", "stats_error", "gradient_error"),
    [
        (torch.float64, False, 1e-12, 1e-12),
        (torch.bfloat16, False, 1e-6, 4e-3),
        (torch.bfloat16, True, 1e-2, 2e-2),
        (torch.float16, False, 1e-6, 1e-3),
    ],
)
def test_precision_of_each_type(monkeypatch, dtype, native, stats_error, gradient_error):
    monkeypatch.setattr(tiles, "cpu_multiplies_bfloat16", lambda: native)
    args = *inputs(dtype=dtype), torch.randn(23)
    results = actual(*args)
    assert [x.dtype for x in results] == [torch.promote_types(dtype, torch.float32)] * 3 + [dtype] * 2
    errors = [relative_error(got, want) for got, want in zip(results, expected(*args), strict=True)]
    assert max(errors[:3]) < stats_error and max(errors[3:]) < gradient_error


@pytest.mark.parametrize("from_logits", [False, True])
def test_padding_stays_out_when_every_real_logit_is_negative(from_logits):
    *tensors, targets = inputs(rows=56, vocab_size=53)
    hidden, weight, ref_hidden, ref_weight = (x.detach().abs() for x in tensors)
    weight[53:] = ref_weight[53:] = 0
    args = *(x.requires_grad_() for x in (hidden, -weight, ref_hidden, -ref_weight)), targets, torch.randn(23)
    results = actual(*args, from_logits, vocab_size=53)
    assert max(map(relative_error, results, expected(*args, vocab_size=53))) < 1e-5
    assert not results[-1][53:].any()


def test_inputs_are_unchanged_and_autocast_changes_nothing():
    args = inputs()
    logits = torch.randn(23, 53, requires_grad=True), torch.randn(23, 53)
    copies = [x.detach().clone() for x in (*args, *logits)]
    plain = token_stats(*args)
    plain.logprob.sum().backward()
    token_stats_from_logits(*logits, args[-1]).logprob.sum().backward()
    assert all(map(torch.equal, (*args, *logits), copies))
    with torch.autocast("cpu"):
        assert torch.equal(token_stats(*args).logprob, plain.logprob)
    assert torch.equal(head_stats(args[0], args[1], None, args[-1]).logprob, plain.logprob)


@given(st.integers(0, 10**6), st.sampled_from([0.01, 1, 30, 1e4]), st.floats(0, 1), st.floats(0, 1))
def test_distance_is_bounded_even_where_a_model_gives_probability_zero(seed, scale, policy_zeros, reference_zeros):
    torch.manual_seed(seed)
    logits, ref_logits = torch.randn(2, 9, 50) * scale
    logits[:, :-1][torch.rand(9, 49) < policy_zeros] = -math.inf
    ref_logits[:, 1:][torch.rand(9, 49) < reference_zeros] = -math.inf
    targets = torch.full((9,), 49)
    stats = token_stats_from_logits(logits.requires_grad_(), ref_logits, targets)
    assert ((stats.hellinger >= 0) & (stats.hellinger <= 1)).all()
    assert ((stats.entropy >= 0) & (stats.entropy <= math.log(50) + 1e-5)).all()
    for got, want in zip(vars(stats).values(), dense_stats(logits, ref_logits, targets), strict=True):
        torch.testing.assert_close(got.double(), want, rtol=1e-5, atol=1e-5)
    assert torch.autograd.grad(stats.logprob.sum(), logits)[0].isfinite().all()


def test_equal_models_are_at_distance_exactly_zero():
    hidden, weight, *_, targets = inputs()
    assert not token_stats(hidden, weight, hidden, weight, targets, temperature=0.7).hellinger.any()


def test_no_tokens():
    results = actual(*inputs(tokens=0), torch.zeros(0))
    assert [len(x) for x in results] == [0, 0, 0, 0, 53]
    assert not results[-1].any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"targets": torch.full((23,), 53)}, r"targets must lie in \[0, 53\)"),
        ({"targets": torch.full((23,), -100)}, "targets must lie"),
        ({"targets": torch.zeros(23)}, "integer"),
        ({"hidden": torch.zeros(1, 23, 12)}, r"\[tokens, width\]"),
        ({"ref_weight": torch.zeros(50, 16)}, "vocabulary rows"),
        ({"weight": torch.zeros(53, 12).double()}, "float64"),
        ({"vocab_size": 54}, "vocab_size"),
        ({"temperature": 0}, "temperature"),
    ],
)
def test_bad_arguments(change, message):
    named = dict(zip(["hidden", "weight", "ref_hidden", "ref_weight", "targets"], inputs(), strict=True))
    with pytest.raises(ValueError, match=message):
        token_stats(**named | change)


class Watch(TorchDispatchMode):
    """Sees every operator, so a collective cannot slip by under another Python name."""

    def __init__(self):
        super().__init__()
        self.collectives, self.largest = [], 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **kwargs or {})
        if operator.namespace == "c10d":
            self.collectives.append((operator._opname, sum(tensor.nbytes for tensor in args[0])))
        elif isinstance(result, torch.Tensor):
            self.largest = max(self.largest, result.numel())
        return result


def test_whole_logits_never_exist():
    args = inputs(tokens=70, width=2, rows=160)
    with Watch() as watch:
        token_stats(*args).logprob.sum().backward()
    assert watch.largest <= args[3].numel() < 70 * 160 / 10


def _sharded(world, rows, vocab_size):
    tiles.TILE_SHAPES["cpu"] = (7, 16)
    hidden, weight, ref_hidden, ref_weight, targets = inputs(rows=rows, vocab_size=vocab_size)
    mine, upstream = [x.chunk(world.size)[world.rank] for x in (weight, ref_weight)], torch.randn(23)
    args = hidden, mine[0], ref_hidden, mine[1], targets, upstream
    options = {"vocab_size": vocab_size, "temperature": 0.7, "group": dist.group.WORLD}
    with Watch() as watch:
        from_hidden = actual(*args, **options)
    with pytest.raises(ValueError, match="equally many"):
        token_stats_from_logits(*torch.zeros(2, 1, 4 + world.rank), torch.tensor([0]), group=dist.group.WORLD)
    return from_hidden, actual(*args, from_logits=True, **options), watch.collectives


@pytest.mark.parametrize(("rows", "vocab_size"), [(60, 37), (600, 599)])
def test_sharded_vocabulary_and_its_collectives(rows, vocab_size):
    results = on_ranks(3, _sharded, rows, vocab_size)
    want = expected(*inputs(rows=rows, vocab_size=vocab_size), torch.randn(23), vocab_size, 0.7)
    for form in (0, 1):
        ranks = [result[form] for result in results]
        assert all(torch.equal(rank[n], ranks[0][n]) for rank in ranks for n in range(3))
        # Logits are the caller's product, so there it is the caller who sums the hidden gradient.
        hidden_gradient = sum(rank[3] for rank in ranks) if form else ranks[0][3]
        got = *ranks[0][:3], hidden_gradient, torch.cat([rank[4] for rank in ranks])
        assert max(map(relative_error, got, want)) < 1e-5
    # Whatever the vocabulary: 2 maxima a token with 2 sizes, 5 sums a token, then the hidden gradient.
    for *_, collectives in results:
        assert collectives == [("allreduce_", 4 * floats) for floats in (2 * 23 + 2, 6 * 23, 23 * 12)]


def test_the_public_names_need_neither_megatron_nor_transformers():
    code = "from megatron_dgpo import *; import sys; print({'megatron', 'transformers'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
