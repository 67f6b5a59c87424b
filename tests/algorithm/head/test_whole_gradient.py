"""The gradients of the entropy and of the divergences, against autograd on dense float64 formulas."""

import pytest
import torch
import torch.distributed as dist
from algorithm.head.test_head import Watch, inputs
from hypothesis import given
from hypothesis import strategies as st
from support.oracle import relative_error, whole_stats
from support.ranks import on_ranks

from megatron_dgpo import token_stats
from megatron_dgpo.algorithm.head import tiles
from megatron_dgpo.algorithm.head.passes import GradientSink
from megatron_dgpo.algorithm.head.stats import head_stats

NAMES = ["logprob", "entropy", "hellinger", "reverse_kl", "forward_kl"]


@pytest.fixture(autouse=True, scope="module")
def small_tiles():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(tiles.TILE_SHAPES, "cpu", (7, 16))
        patch.setitem(tiles.KEPT_BYTES, "cpu", 2000)
        yield


def expected(hidden, weight, ref_hidden, ref_weight, targets, upstream, rows=None, ref_rows=None):
    logits, ref_logits = (
        hidden.double() @ weight[:rows].double().T,
        ref_hidden.double() @ ref_weight[:ref_rows].double().T,
    )
    return results(whole_stats(logits, ref_logits, targets, 0.7), upstream, hidden, weight)


def results(stats, upstream, *leaves):
    loss = sum((stats[name] * gradient).sum() for name, gradient in upstream.items())
    return [*(stats[name].detach() for name in upstream), *torch.autograd.grad(loss, leaves)]


@given(st.sets(st.sampled_from(NAMES), min_size=1), st.integers(1, 30), st.sampled_from([53, 41]), st.booleans())
def test_any_sum_of_the_statistics(names, tokens, ref_rows, known):
    hidden, weight, *reference, targets = tensors = inputs(tokens, rows=60, vocab_size=53)
    upstream = {name: torch.randn(tokens) * (torch.arange(tokens) % 4 != 1) for name in sorted(names)}
    sink = GradientSink(torch.zeros_like(weight), lambda: torch.zeros_like(weight))
    options = {"upstream": upstream} if known else {"differentiate": names}
    stats = head_stats(
        hidden,
        weight,
        reference,
        targets,
        vocab_size=53,
        ref_vocab_size=ref_rows,
        temperature=0.7,
        sink=sink,
        **options,
    )
    actual = [*results(vars(stats), upstream, hidden, weight)[:-1], sink.buffer]
    for got, want in zip(actual, expected(*tensors, upstream, 53, ref_rows), strict=True):
        torch.testing.assert_close(got.double(), want.double(), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-12), (torch.bfloat16, 8e-3)])
def test_other_types_and_only_what_was_asked_for_has_a_gradient(monkeypatch, dtype, error):
    monkeypatch.setattr(tiles, "cpu_multiplies_bfloat16", lambda: False)
    tensors, upstream = inputs(dtype=dtype), {name: torch.randn(23).double() for name in ("entropy", "forward_kl")}
    stats = token_stats(*tensors, temperature=0.7, differentiate=upstream.keys())
    assert [name for name, x in vars(stats).items() if x.requires_grad] == ["logprob", *upstream]
    actual = results(vars(stats), upstream, *tensors[:2])
    assert max(map(relative_error, actual, (x.double() for x in expected(*tensors, upstream)))) < error
    with pytest.raises(ValueError, match="and not 'kl'"):
        token_stats(*tensors, differentiate="kl")


def test_kl_is_not_cut_off_where_the_models_are_far_apart():
    hidden, weight, *rest = inputs()
    tensors, upstream = (hidden * 40, weight, *rest), dict.fromkeys(NAMES[3:], torch.ones(23))
    want = expected(*tensors, upstream)
    actual = results(vars(token_stats(*tensors, temperature=0.7, differentiate=upstream)), upstream, *tensors[:2])
    assert want[1].min() > 100 and max(map(relative_error, actual, want)) < 1e-4


def test_a_loss_that_is_not_the_announced_one_is_an_error():
    hidden, weight, *reference, targets = inputs()
    stats = head_stats(hidden, weight.detach(), reference, targets, upstream={"reverse_kl": torch.ones(23)})
    with pytest.raises(ValueError, match="another gradient"):
        stats.reverse_kl.mean().backward()


def _sharded(world):
    tiles.TILE_SHAPES["cpu"], tiles.KEPT_BYTES["cpu"] = (7, 16), 0
    hidden, weight, ref_hidden, ref_weight, targets = inputs(width=2, rows=600, vocab_size=399)
    mine, upstream = [x.chunk(3)[world.rank] for x in (weight, ref_weight)], dict.fromkeys(NAMES, torch.randn(23))
    options = {"vocab_size": 399, "temperature": 0.7, "group": dist.group.WORLD, "differentiate": NAMES}
    with Watch() as watch:
        stats = token_stats(hidden, mine[0], ref_hidden, mine[1], targets, **options)
        found = results(vars(stats), upstream, hidden, mine[0])
    return found, watch.collectives, watch.largest


def test_nothing_of_vocabulary_size_exists_or_crosses_ranks():
    ranks = on_ranks(3, _sharded)
    want = expected(*inputs(width=2, rows=600, vocab_size=399), dict.fromkeys(NAMES, torch.randn(23)), 399, 399)
    for found, collectives, largest in ranks:
        assert max(map(relative_error, [*found[:-1], torch.cat([rank[0][-1] for rank in ranks])], want)) < 1e-5
        assert collectives == [("allreduce_", 4 * floats) for floats in (2 * 23 + 2, 8 * 23, 23 * 2)]
        assert largest < 23 * 200 / 10
