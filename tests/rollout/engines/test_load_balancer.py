from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch.distributed as dist
from support.ranks import on_ranks

from megatron_dgpo.rollout import live
from megatron_dgpo.rollout.engines.interface import Completion, Load, Request
from megatron_dgpo.rollout.engines.load_balancer import LoadBalancer
from megatron_dgpo.rollout.engines.messages import Report
from megatron_dgpo.rollout.interface import Collected
from megatron_dgpo.runtime.mailbox import Mailbox
from megatron_dgpo.samples import Failure, Score


def completion(tokens):
    return Completion(np.arange(tokens, dtype=np.int32), -np.arange(tokens, dtype=np.float32), False, ((3, tokens),))


def balancer(*loads, requests=None):
    made = LoadBalancer()
    for key, request in enumerate(requests or [Request(np.zeros(100, np.int32), n, 1, 1, 4000) for n in range(500)]):
        made.submit(key, request)
    for replica, load in enumerate(loads):
        made.on_report(Report(replica, load))
    return made


def admitted(made):
    return {replica: list(commands.add) for replica, commands in made.assign().items()}


def test_the_replica_that_has_room_gets_the_next_response():
    made = balancer(Load(2), Load(2))
    assert admitted(made) == {0: [0, 2], 1: [1, 3]} and admitted(made) == {}
    made.on_report(Report(1, left=[1, 3]))
    assert admitted(made) == {1: [4, 5]}


def test_a_cache_gets_as_many_as_it_can_hold_at_the_lengths_seen():
    made = balancer(Load(256, capacity=20_000), Load(256, capacity=20_000, used=19_900))
    (first,) = admitted(made).values()
    made.on_report(Report(0, left=first, results=dict.fromkeys(first, completion(3800))))
    made.end_step()
    assert 8 <= len(admitted(made)[0]) <= 10 < len(first)  # each holds 100 + 3800 / 2 tokens on average


def test_an_unfinished_response_goes_first_and_from_where_it_was():
    made = balancer(Load(1))
    admitted(made)
    made.on_report(Report(0, unfinished={0: completion(7)}))
    made.requeue()
    ((key, request),) = made.assign()[0].add.items()
    rest = request.remainder()
    assert (key, rest.prompt_ids[100:].tolist(), rest.max_tokens) == (0, list(range(7)), 3993)
    assert request.joined(completion(2)).logprobs.tolist() == [0, -1, -2, -3, -4, -5, -6, 0, -1]


def test_a_later_turn_goes_to_its_own_replica_unless_that_is_far_past_its_share():
    requests = [Request(np.zeros(1, np.int32), 0, 1, 1, 9, replica=own) for own in [*[None] * 19, 0, 0, 0, 7]]
    made = balancer(Load(10), Load(12), requests=requests)
    assert {replica: ids[-3:] for replica, ids in admitted(made).items()} == {0: [16, 18, 19], 1: [20, 21, 22]}


def groups_of_16(count, prompt, response):
    """The balancer first guesses that responses are a quarter as long as their limit."""
    prompts = [np.full(prompt, group, np.int32) for group in range(count)]
    return [Request(ids.copy(), n, 1, 1, 4 * response) for ids in prompts for n in range(16)]


@pytest.mark.parametrize(
    ("prompt", "response", "replicas"), [(2048, 256, 1), (2048, 2048, 4), (150, 800, 16), (150, 8000, 16), (16, 1, 16)]
)
def test_the_longer_its_prompt_the_fewer_replicas_a_group_gets(prompt, response, replicas):
    shares = admitted(balancer(*[Load(256)] * 16, requests=groups_of_16(32, prompt, response))).values()
    assert len({(key // 16, replica) for replica, keys in enumerate(shares) for key in keys}) == 32 * replicas
    assert [len(keys) for keys in shares] == [32] * 16


def test_a_group_stays_together_when_places_become_free_one_at_a_time():
    made = balancer(*[Load(160)] * 4, requests=groups_of_16(60, 2048, 256))
    admitted(made)
    homes = {}
    for finished in range(300):
        made.on_report(Report(finished % 4, left=[min(k for k, n in made.running.items() if n == finished % 4)]))
        for replica, keys in admitted(made).items():
            homes |= dict.fromkeys((key // 16, replica) for key in keys)
        assert max(made.counts.values()) <= 176 and (not made.queue or min(made.counts.values()) >= 160)
    assert len(homes) == len({group for group, _ in homes}) == 20


def test_a_group_is_split_if_that_lets_all_of_it_start_at_once():
    shares = admitted(balancer(Load(24), Load(24), requests=groups_of_16(3, 2048, 256)))
    assert [len(keys) for keys in shares.values()] == [24, 24]


def test_a_failed_request_does_not_follow_its_group_back():
    made = balancer(Load(99), Load(99), requests=groups_of_16(1, 2048, 256))
    assert list(admitted(made)) == [0]
    made.on_report(Report(0, failed=[3]))
    assert admitted(made) == {1: [3]}


def _shared_in_parts(world):
    live._PART_BYTES = 100
    groups = [[completion(n + 1).sample(Request(np.zeros(9, np.int32), 0, 1, 1, 9), Score(n))] * 2 for n in range(5)]
    taken = Collected(groups, {"x": 1}, "careful") if world.rank == 0 else None
    return live.LiveRollouts._broadcast(SimpleNamespace(world=world), taken)


def test_a_large_step_reaches_every_rank_whole_and_in_order():
    for found in on_ranks(2, _shared_in_parts):
        assert [[len(one.response_ids) for one in group] for group in found.groups] == [[n, n] for n in range(1, 6)]
        assert (found.metrics, found.warning) == ({"x": 1}, "careful")


def test_a_mailbox_keeps_order_and_content_past_the_size_of_a_stored_value():
    store, score = dist.HashStore(), Score(-1.0, Failure(True, "late"))
    writer, reader = (Mailbox(store, "box", Report, reads_here) for reads_here in (False, True))
    for tokens in (3, 1_500_000):
        writer.post(Report(tokens, results={1: replace(completion(tokens), score=score)}))
    small, large = reader.take()
    assert (small.replica, large.results[1].score, large.results[1].versions) == (3, score, ((3, 1_500_000),))
    assert np.array_equal(large.results[1].logprobs, completion(1_500_000).logprobs)
    assert reader.take() == [] and store.num_keys() <= 3
