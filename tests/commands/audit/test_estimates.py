"""The audit's estimators, on a constructed model whose influences are known exactly by enumeration."""

import itertools
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.marks import repeat

from megatron_dgpo.commands.audit.influence import CONTINUATIONS, Branches, Continuations, Span, choose_spans, cuts_for
from megatron_dgpo.commands.audit.lift import ratio

LENGTH = 8
RESPONSES = np.array(list(itertools.product((0, 1), repeat=LENGTH)))
# Token 3 is forced, tokens 1 and 5 decide most of the reward, and token 5 depends on token 2.
ONE = np.tile([0.5, 0.4, 0.3, 1.0, 0.9, 0.6, 0.5, 0.2], (len(RESPONSES), 1))
ONE[:, 5] -= 0.3 * RESPONSES[:, 2]
TOKEN_CHANCES = np.where(RESPONSES, ONE, 1 - ONE)
CHANCES = TOKEN_CHANCES.prod(1)
REWARDS = RESPONSES[:, 1] * RESPONSES[:, 5] * RESPONSES[:, 4] + 0.2 * RESPONSES[:, 7]
AGREED = (RESPONSES[:, None] == RESPONSES).cumprod(2).sum(2)
# Like a real rule's, these weights depend on the whole response.
WEIGHTS = np.exp(-np.log(TOKEN_CHANCES.clip(0.1)) + np.isin(range(LENGTH), (1, 5)))
WEIGHTS /= WEIGHTS.mean(1, keepdims=True)


@cache
def continuing(response, cut):
    chances = CHANCES * (AGREED[response] >= cut)
    return chances / (chances.sum() or 1)


VALUES = np.array([[continuing(n, t) @ REWARDS for t in range(LENGTH + 1)] for n in range(len(RESPONSES))])
INFLUENCES = np.diff(VALUES) ** 2
LIFT = CHANCES @ (WEIGHTS * INFLUENCES).sum(1) / (CHANCES @ INFLUENCES.sum(1))


def estimate(rng, positions, chance):
    """Samples a response, and returns its number and its estimated influences."""
    n, found, branches = rng.choice(len(CHANCES), p=CHANCES), np.zeros(LENGTH), []
    spans = choose_spans(np.log(TOKEN_CHANCES[n]), positions, chance, rng)
    for cut in cuts_for(spans, LENGTH):
        drawn = continuing(n, cut).cumsum().searchsorted(rng.random(CONTINUATIONS))
        branches.append(Branches(cut, REWARDS[drawn].tolist(), (AGREED[n, drawn] - cut).tolist()))
    continuations = Continuations(branches, LENGTH, REWARDS[n])
    found[[span.start for span in spans]] = [continuations.influence(span) for span in spans]
    return n, found


def audits(count, prompts, positions, chance):
    rng = np.random.default_rng(0)
    numbers, found = map(
        np.array, zip(*(estimate(rng, positions, chance) for _ in range(count * prompts)), strict=True)
    )
    totals = ((found * WEIGHTS[numbers]).sum(1).reshape(count, -1), found.sum(1).reshape(count, -1))
    return found, [ratio(*one, WEIGHTS.min(), WEIGHTS.max()) for one in zip(*totals, strict=True)]


@pytest.mark.parametrize(
    ("count", "prompts", "positions", "chance"),
    [
        repeat(100, 64, 16, 1),
        (100, 128, 2, 0.5),
        repeat(1000, 64, 16, 1),
        repeat(1000, 256, 2, 0.5),
    ],
)
def test_influences_are_unbiased_and_intervals_cover(count, prompts, positions, chance, record_property):
    found, lifts = audits(count, prompts, positions, chance)
    assert CHANCES @ INFLUENCES.sum(1) == pytest.approx(CHANCES @ REWARDS**2 - (CHANCES @ REWARDS) ** 2)
    errors = (found.mean(0) - CHANCES @ INFLUENCES) / (found.std(0) / len(found) ** 0.5 + 1e-12)
    covered = np.mean([one.low <= LIFT <= one.high for one in lifts])
    record_property("figures", str((abs(errors).max(), covered, LIFT, np.mean([one.value for one in lifts]))))
    assert abs(errors).max() < 3.5  # standard errors
    assert abs(covered - 0.95) < 3 * (0.95 * 0.05 / count) ** 0.5
    assert np.median([one.high - one.low for one in lifts]) < 0.6 < LIFT - 1


@given(st.lists(st.floats(0.001, 1), min_size=1, max_size=80), st.integers(1, 16))
def test_every_uncertain_token_has_a_chance_and_the_chances_add_up_to_the_count(probabilities, count):
    class Lucky:
        def random(self, size=()):
            return np.zeros(size)

    spans = choose_spans(np.log(probabilities), count, 1, Lucky())
    assert {n for n, p in enumerate(probabilities) if p < 0.979} <= {span.start for span in spans}
    assert sum(span.chance for span in spans) == pytest.approx(min(count, len(spans)))


def test_equal_rewards_have_no_influence_whatever_their_mean_rounds_to():
    branches = [Branches(cut, [0.1] * 28, [0] * 28) for cut in (0, 1)]
    assert Continuations(branches, 5, 0.1).influence(Span(0, 1, 1)) == 0


def test_with_too_little_influence_the_interval_is_every_possible_lift():
    influence = np.array([0.1, -0.08, 0, 0.01])
    assert ratio(2 * influence, influence, 0, 5) == (pytest.approx(2), 0, 5)
    assert ratio(0 * influence, 0 * influence, 0.5, 5) == (None, 0.5, 5)


def test_a_free_choice_gets_none_of_the_influence_of_the_likely_tokens_after_it():
    """A coin that decides nothing comes first. Each of the 40 tokens after it spoils the reward one time in 100."""
    rng, chances, found = np.random.default_rng(0), np.array([0.5] + [0.99] * 40), []
    for _ in range(400):
        own, branches = rng.random(len(chances)) < chances, []
        spans = choose_spans(np.log(np.where(own, chances, 1 - chances)), 16, 1, rng)
        for cut in cuts_for(spans, len(own)):
            others = rng.random((CONTINUATIONS, len(own))) < chances
            others[:, :cut] = own[:cut]
            agreed = (others == own).cumprod(1).sum(1) - cut
            branches.append(Branches(cut, others[:, 1:].all(1).astype(float).tolist(), agreed.tolist()))
        influences = list(map(Continuations(branches, len(own), float(own[1:].all())).influence, spans))
        found.append((influences[0], sum(influences)))
    (coin, total), errors = np.mean(found, 0), np.std(found, 0) / len(found) ** 0.5
    assert abs(coin) < 3.5 * errors[0] < 0.02 and abs(total - 0.99**40 * (1 - 0.99**40)) < 3.5 * errors[1]
