from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from megatron_dgpo.data.order import Order


@given(st.lists(st.tuples(st.integers(1, 9), st.floats(0.01, 100)), min_size=2, max_size=4), st.integers(1, 2100))
def test_each_source_gets_its_share_and_goes_through_whole_epochs(sources, draws):
    sizes, weights = zip(*sources, strict=True)
    counts = Counter(map(Order(sizes, 0, weights).problem, range(draws)))
    for number, (size, weight) in enumerate(sources):
        own = [counts[sum(sizes[:number]) + n] for n in range(size)]
        assert abs(sum(own) - draws * weight / sum(weights)) <= len(sources) / 2 and max(own) - min(own) <= 1


def test_without_shuffling_the_rows_keep_their_order():
    assert list(map(Order((2, 3), 0, (1, 2), shuffle=False).problem, range(9))) == [2, 0, 3, 4, 1, 2, 3, 0, 4]
