"""How groups are packed when they share prompts. tests/models/mcore/test_parity.py holds the gradients."""

from collections import Counter

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from megatron_dgpo.models.batching.batches import make_batches
from megatron_dgpo.models.batching.microbatch import BatchLayout
from megatron_dgpo.models.batching.shared_prompts import LEAST_SAVING
from megatron_dgpo.models.batching.sizing import Sizing
from megatron_dgpo.models.files.families import read_shape
from megatron_dgpo.samples import Sample, Score, WeightedSample

SIZES = {"hidden_size": 5120, "intermediate_size": 27648, "num_attention_heads": 40, "num_hidden_layers": 64}
SHAPE = read_shape(SIZES | {"model_type": "qwen2", "vocab_size": 152064})


def samples_of(groups):
    """Takes each group's prompt length and response lengths."""
    rng, samples = np.random.default_rng(0), []
    for prompt, lengths in groups:
        prompt_ids = rng.integers(10**5, size=prompt, dtype=np.int32)
        samples += [Sample(prompt_ids, rng.integers(10**5, size=n, dtype=np.int32), Score(0)) for n in lengths]
    return samples


def pack(samples, sizing, ranks=1, least_saving=LEAST_SAVING, lockstep=1):
    layouts = [BatchLayout(rank, ranks, 2, torch.device("cpu"), lockstep=lockstep) for rank in range(ranks)]
    return [make_batches([*map(WeightedSample, samples)], SHAPE, sizing, layout, least_saving) for layout in layouts]


def tokens(batches):
    return sum(len(batch.input_ids) for batch in batches)


def sequences_seen(batch):
    """Rebuilds, for each response, the ids and positions that its last token attends to."""
    parts = torch.stack([batch.input_ids, batch.position_ids.long()]).split(batch.sequence_lengths, dim=1)
    count = len(batch.shared_prompts)
    before = [[parts[n]] for n, prompt in enumerate(batch.shared_prompts) for _ in range(prompt.responses)]
    before += [[]] * (len(batch.samples) - len(before))
    return [torch.cat([*prompt, own], 1).tolist() for prompt, own in zip(before, parts[count:], strict=False)]


groups = st.lists(st.tuples(st.integers(1, 40), st.lists(st.integers(1, 20), min_size=1, max_size=6)), min_size=1)


@given(groups, st.integers(60, 200), st.sampled_from([(1, 1), (3, 1), (4, 2)]), st.integers(1, 2))
def test_every_response_is_packed_once_within_the_budget_and_sees_its_own_prompt(groups, budget, ranks, stages):
    samples = samples_of(groups)
    shares = pack(samples, Sizing(budget, pipeline=stages), ranks[0], -np.inf, lockstep=ranks[1])
    batches = [batch for share in shares for batch in share]
    assert Counter(sample for batch in batches for sample in batch.samples) == Counter(samples)
    assert len(shares[0]) == len(shares[ranks[1] - 1])
    for batch in batches:
        assert len(batch.input_ids) <= batch.size <= budget
        inputs = [[*one.prompt_ids, *one.response_ids[:-1]] for one in batch.samples]
        assert sequences_seen(batch) == [[ids, list(range(len(ids)))] for ids in inputs]
        before_targets = [token for one in batch.samples for token in (one.prompt_ids[-1], *one.response_ids[:-1])]
        assert batch.input_ids[batch.positions].tolist() == before_targets
        assert batch.repeats.sum() == sum(map(len, inputs))


def test_ranks_stay_balanced_when_the_groups_do_not_divide_among_them():
    loads = [tokens(share) for share in pack(samples_of([(2048, [256] * 16)] * 5), Sizing(24_576), ranks=4)]
    assert sum(loads) <= 5 * 16 * 256 + (5 + 3) * 2048  # at most one more prompt for each boundary between ranks
    assert max(loads) < 1.1 * sum(loads) / 4  # whole groups would give 1.6


def test_the_papers_lengths_take_the_unshared_path():
    lengths = np.random.default_rng(0).lognormal(8.7, 0.7, (8, 16)).clip(1, 20_480).astype(int)
    samples, sizing = samples_of([(150, group) for group in lengths]), Sizing(24_576)
    for on, off in zip(*(pack(samples, sizing, 2, least) for least in (LEAST_SAVING, None)), strict=True):
        assert [batch.samples for batch in on] == [batch.samples for batch in off]
        assert not any(batch.shared_prompts for batch in on)


def test_responses_share_a_prompt_only_if_the_engine_routed_it_to_the_same_experts():
    samples = []
    for n, one in enumerate(samples_of([(30, [3] * 5)])):
        routes = np.full((one.input_length, 2), n, np.uint8)
        routes[:29] = n > 2
        samples.append(Sample(one.prompt_ids, one.response_ids, one.score, routes=routes.ravel()))
    ((batch,),) = pack(samples, Sizing(200))
    assert sorted(prompt.responses for prompt in batch.shared_prompts) == [2, 3]


def test_with_no_samples_each_rank_gets_one_batch_of_padding():
    """A stop during the check of a weight sync leaves it no responses."""
    assert [[len(batch.samples) for batch in own] for own in pack([], Sizing(64), ranks=2)] == [[0], [0]]
