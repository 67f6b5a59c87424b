import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.flop_counter import FlopCounterMode

from megatron_dgpo import credit_weights
from megatron_dgpo.algorithm.advantages import group_advantages, overlong_penalty
from megatron_dgpo.algorithm.losses import Clip, token_ratio
from megatron_dgpo.algorithm.schedules import adapted_tau, scheduled
from megatron_dgpo.algorithm.sums import discounted_sums

V = 151936
token = st.tuples(st.floats(0, 1), st.floats(0, math.log(V)))
responses = st.lists(st.lists(token, min_size=1, max_size=20), min_size=1, max_size=5)
taus, kappas = st.floats(1e-4, 10), st.floats(0, 5)


def weights(packed, **options):
    distance, entropy = torch.tensor([pair for response in packed for pair in response]).T
    lengths = [len(response) for response in packed]
    return credit_weights(distance, entropy, lengths, vocab_size=V, **options).split(lengths)


@given(responses, taus, kappas, st.sampled_from(["log_vocab", "none"]))
def test_mean_weight_is_one(packed, tau, kappa, norm):
    for w in weights(packed, tau=tau, kappa=kappa, entropy_norm=norm):
        assert (w >= 0).all()
        assert w.mean().item() == pytest.approx(1, abs=1e-5)


@given(responses, st.sampled_from(["softmax", "rank", "proportional", "top_fifth"]), st.floats(0, 1))
def test_every_weighting_has_mean_one_and_keeps_its_uniform_share(packed, weighting, share):
    for w in weights(packed, weighting=weighting, uniform_share=share):
        assert w.min() >= share - 1e-6 and w.mean().item() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("weighting", "expected"),
    [("rank", [1.8, 0.2, 0.8, 0.8, 1.4]), ("proportional", [2.5, 0, 0.5, 0.5, 1.5]), ("top_fifth", [5, 0, 0, 0, 0])],
)
def test_the_other_weightings_by_hand_and_at_step_0(weighting, expected):
    scores = torch.tensor([5e-6, 0, 1e-6, 1e-6, 3e-6, 0, 0, 0])  # in the second response, the two models are equal
    found = credit_weights(scores, torch.ones(8), [5, 3], entropy_norm="none", weighting=weighting, uniform_share=0.5)
    assert found.tolist() == pytest.approx([0.5 + w / 2 for w in expected] + [1, 1, 1])


@given(responses, kappas)
def test_large_tau_gives_uniform_credit(packed, kappa):
    assert (torch.cat(weights(packed, tau=1e6, kappa=kappa)) - 1).abs().max() < 1e-5


@given(responses, st.floats(0.05, 10), kappas)
def test_nothing_leaks_between_packed_responses(packed, tau, kappa):
    for response, together in zip(packed, weights(packed, tau=tau, kappa=kappa), strict=True):
        # Vectorised and scalar powers differ in their last bit, which 1 / tau magnifies.
        torch.testing.assert_close(together, weights([response], tau=tau, kappa=kappa)[0], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "second_score"),
    [({}, 0.2 * 2 / math.log(V)), ({"entropy_norm": "none"}, 0.4), ({"kappa": 2, "entropy_norm": "none"}, 0.8)],
)
def test_worked_case(options, second_score):
    (w,) = weights([[(0.0, 3.0), (0.2, 2.0)]], **options)
    assert (w[1] / w[0]).item() == pytest.approx(math.exp(second_score / 0.5), rel=1e-6)


def test_kappa_zero_opens_the_gate_even_at_zero_entropy():
    (w,) = weights([[(0.5, 0.0), (0.0, 4.0)]], kappa=0)
    assert (w[0] / w[1]).item() == pytest.approx(math.e)


def test_no_gradient_flows_through_the_weights():
    assert not credit_weights(torch.rand(4, requires_grad=True), torch.rand(4), vocab_size=V).requires_grad


@pytest.mark.parametrize(
    "options", [{"lengths": [2, 3]}, {"tau": 0}, {"kappa": -1}, {"vocab_size": None}, {"entropy_norm": "max"}]
)
def test_bad_credit_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        credit_weights(torch.rand(4), torch.rand(4), **{"vocab_size": V} | options)


def test_advantages_use_the_sample_deviation():
    assert group_advantages([1, -1, -1, -1]) == pytest.approx([1.5, -0.5, -0.5, -0.5], rel=1e-5)
    assert group_advantages([0.1] * 3) == [0, 0, 0]
    assert group_advantages([5.0]) == [0]


def test_overlong_penalty():
    assert [overlong_penalty(n, 20480, 4096) for n in (1, 16384, 18432, 20480)] == [0, 0, -0.5, -1]
    assert overlong_penalty(20480, 20480, 0) == 0


def test_the_clip_binds_only_against_the_advantage():
    rho = torch.tensor([1.5, 1.5, 0.5, 0.5, 1.25])
    logprob, advantage = rho.log().requires_grad_(), torch.tensor([2.0, -2, 2, -2, 2])
    loss, clipped = token_ratio(logprob, torch.zeros(5), advantage, [5], Clip(0.2, 0.28))
    assert loss.tolist() == pytest.approx([-2.56, 3, -1, 1.6, -2.5])
    assert clipped.tolist() == [True, False, False, True, False]
    assert torch.autograd.grad(loss.sum(), logprob)[0].tolist() == pytest.approx([0, 3, -1, 0, -2.5])


def test_the_dual_clip_holds_only_a_negative_advantage():
    logprob, advantage = torch.tensor([20.0, 20, 5]).log().requires_grad_(), torch.tensor([-1.0, 1, -1])
    loss, clipped = token_ratio(logprob, torch.zeros(3), advantage, [3], Clip(0.2, 0.28, 10))
    assert loss.tolist() == pytest.approx([10, -1.28, 5]) and clipped.tolist() == [True, True, False]
    assert torch.autograd.grad(loss.sum(), logprob)[0].tolist() == pytest.approx([0, 0, 5])


@pytest.mark.parametrize("length", [0, 1, 63, 64, 65, 4097, 20480])
@pytest.mark.parametrize("decay", [2 ** (-1 / 32), 0.9999, 0.01])
def test_the_future_sum_equals_its_recurrence(length, decay):
    values, total, expected = torch.randn(length, generator=torch.Generator().manual_seed(0)), 0.0, []
    for value in reversed(values.tolist()):
        expected.append(total := value + decay * total)
    torch.testing.assert_close(
        discounted_sums(values, decay), torch.tensor(expected[::-1]), rtol=1e-3, atol=2e-2 if decay > 0.999 else 1e-4
    )


def test_the_future_sum_does_linear_work():
    def operations(length):
        with FlopCounterMode(display=False) as counter:
            discounted_sums(torch.zeros(length), 0.9)
        return counter.get_total_flops()

    assert operations(2**20) < 17 * operations(2**16)


def test_schedules():
    assert [scheduled(1, 3, step, 5, "linear") for step in (1, 2, 5, 9)] == [1, 1.5, 3, 3]
    assert [scheduled(1, 0, step, 4, "cosine") for step in (1, 2, 3, 4)] == pytest.approx([1, 0.75, 0.25, 0])
    assert scheduled(2, None, 3, 5, "linear") == 2


@pytest.mark.parametrize("target", [0.02, 0.3, 1.5])
def test_tau_adapts_until_the_weights_have_the_chosen_spread(target):
    distance, tau = torch.rand(500, generator=torch.Generator().manual_seed(0)) ** 4 * 0.01, 0.5
    for _ in range(30):
        spread = credit_weights(distance, torch.ones(500), tau=tau, kappa=0, vocab_size=V).std().item()
        tau = adapted_tau(tau, spread, target)
    assert spread == pytest.approx(target, rel=0.01)
    assert adapted_tau(0.5, 0, target) == adapted_tau(0.5, math.nan, target) == 0.5
