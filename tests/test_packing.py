import pytest
from hypothesis import given
from hypothesis import strategies as st

from megatron_dgpo.packing import pack, share_out

lengths = st.lists(st.integers(1, 100), max_size=60)


@given(lengths, st.integers(1, 9))
def test_ranks_get_everything_once_and_differ_by_at_most_one_sequence(costs, ranks):
    shares = share_out(costs, ranks)
    assert sorted(index for share in shares for index in share) == list(range(len(costs)))
    loads = [sum(costs[index] for index in share) for share in shares]
    assert max(loads) - min(loads) <= max(costs, default=0)


@given(lengths, st.integers(100, 400), st.integers(1, 4))
def test_microbatches_get_everything_once_within_the_budget(sizes, budget, at_least):
    batches = pack(sizes, budget, at_least)
    assert sorted(index for batch in batches for index in batch) == list(range(len(sizes)))
    assert all(0 < sum(sizes[index] for index in batch) <= budget for batch in batches)


def test_packs_tightly_but_feeds_a_pipeline():
    assert pack([6, 3, 4, 7], 10) == [[3, 1], [0, 2]]
    assert len(pack([5] * 8, 1000, at_least=4)) == 4


def test_a_sequence_over_the_budget_is_refused():
    with pytest.raises(ValueError, match="11 tokens"):
        pack([11], 10)
