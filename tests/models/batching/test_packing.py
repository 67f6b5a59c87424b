import pytest
from hypothesis import given
from hypothesis import strategies as st

from megatron_dgpo.models.batching.packing import pack, pack_evenly, share_out
from megatron_dgpo.models.batching.sizing import Sizing
from megatron_dgpo.models.files.folder import read_architecture

lengths = st.lists(st.integers(1, 100), max_size=60)


@given(lengths, st.integers(1, 9))
def test_ranks_get_everything_once_and_differ_by_at_most_one_sequence(costs, ranks):
    shares = share_out(costs, ranks)
    assert sorted(index for share in shares for index in share) == list(range(len(costs)))
    loads = [sum(costs[index] for index in share) for share in shares]
    assert max(loads) - min(loads) <= max(costs, default=0)


@given(lengths, st.integers(100, 400), st.integers(1, 4))
def test_microbatches_get_everything_once_within_the_budget(sizes, budget, stages):
    even = pack_evenly(sizes, [size**2 for size in sizes], budget, stages)
    assert len(even) % stages == 0 and (all(even) or len(even) > len(sizes))
    for batches in (pack(sizes, budget), even):
        assert sorted(index for batch in batches for index in batch) == list(range(len(sizes)))
        assert all(sum(sizes[index] for index in batch) <= budget for batch in batches)


def test_packs_tightly_but_feeds_a_pipeline_evenly():
    assert pack([6, 3, 4, 7], 10) == [[3, 1], [0, 2]]
    assert list(map(len, pack_evenly([5] * 8, [1] * 8, 1000, 4))) == [2] * 4
    assert pack_evenly([4, 2, 2, 2, 2], [16, 4, 4, 4, 4], 8, 2) == [[0], [1, 2, 3, 4]]  # by cost, not by tokens


def test_the_last_stage_gives_up_layers_for_its_head(public_data):
    large, small = (read_architecture(str(public_data / "models" / f"Qwen2.5-{size}"))[1] for size in ("32B", "0.5B"))
    assert (large.stage_layers(2), large.stage_layers(4)) == ([33, 31], [17, 16, 16, 15])  # its head is 1.6 layers
    assert small.stage_layers(2) == [17, 7]  # and this one 9.1
    assert all(min(counts := small.stage_layers(n)) > 0 and sum(counts) == 24 for n in range(1, 25))


def test_a_sequence_over_the_budget_is_refused():
    with pytest.raises(ValueError, match="11 tokens"):
        pack([11], 10)


@given(st.lists(st.integers(1, 20_000), max_size=80), st.integers(0, 8), st.integers(1, 4), st.integers(1, 2))
def test_sized_microbatches_get_everything_once_and_keep_no_more_than_was_planned(sizes, kept, stages, chunks):
    sizing = Sizing(20_000, 8, kept, stages, chunks if stages > 1 else 1)
    batches = sizing.plan(sizes, [size**2 for size in sizes])
    assert batches and sorted(index for batch in batches for index in batch) == list(range(len(sizes)))
    assert sizing.chunks == 1 or len(batches) % stages == 0
    for tokens in (sum(sizes[index] for index in batch) or 1 for batch in batches):
        assert tokens <= 20_000 and kept <= sizing.kept_layers(tokens) <= kept * 20_000 / tokens


def test_short_responses_make_enough_microbatches_for_a_short_bubble():
    sizes = [950] * 64
    assert len(Sizing(24_576, 32, 0, 2).plan(sizes, sizes)) >= 15 > 3 == len(Sizing(24_576, 32).plan(sizes, sizes))
