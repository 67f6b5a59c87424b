"""The scheduler and the load balancer, on engines that finish responses in any order."""

import itertools
import random
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.data.order import Order
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rollout.engines.interface import Completion, Load, Request
from megatron_dgpo.rollout.engines.load_balancer import LoadBalancer
from megatron_dgpo.rollout.engines.messages import Report
from megatron_dgpo.rollout.scheduler import Scheduler
from megatron_dgpo.samples import Score

SIZE = 3


def rewards_at(keep_rate):
    def rewards(draw):
        rng = random.Random(draw)
        return rng.sample([1, -1, rng.choice([1, -1])], SIZE) if rng.random() < keep_rate else [-1] * SIZE

    return rewards


class Run:
    """A prompt is its draw and its version. `delay(draw)` is the number of ticks that a response takes."""

    def __init__(self, rewards, delay, needed=3, slots=(99,), margin=1.5, position=None, problems=100, **rollout):
        settings = {"output_dir": "-", "model": {"path": "-"}, "data": {"train": "-"}}
        settings["rollout"] = {"engine": "vllm_server", "group_size": SIZE, "max_rounds": 100} | rollout
        config = make_config(settings | {"train": {"prompts_per_step": needed}})
        self.rewards, self.delay, self.slots, self.tokens = rewards, delay, slots, 0
        self.scheduler = Scheduler(config, self.requests, Order((problems,), config.seed), margin)
        self.balancer, self.engines = LoadBalancer(), [{} for _ in slots]
        if position:
            self.scheduler.seek(position)

    def requests(self, draw, version):
        return [Request(np.array([draw, version]), n, 1, 1, 8) for n in range(SIZE)]

    def response(self, request):
        reward = self.rewards(request.draw)[request.seed]
        return Completion(np.array([0]), np.array([0.0]), False, score=Score(reward, correct=bool(reward > 0)))

    def abort(self, keys):
        for key in keys:
            self.balancer.abort(key)

    def tick(self):
        finished = {}
        for number, engine in enumerate(self.engines):
            self.tokens += len(engine)
            for entry in engine.values():
                entry[1] -= 1
            ended = {key: engine.pop(key)[0] for key in list(engine) if engine[key][1] <= 0}
            results = {key: self.response(request) for key, request in ended.items()}
            finished |= self.balancer.on_report(Report(number, Load(self.slots[number]), list(ended), results))
        for key, response in finished.items():
            if key in self.scheduler.owners:
                self.abort(self.scheduler.on_result(key, response))
        while self.balancer.room() > 0 and (requests := self.scheduler.next_requests()):
            for key, request in requests.items():
                self.balancer.submit(key, request)
        for number, commands in self.balancer.assign().items():
            for key in commands.abort:
                self.engines[number].pop(key, None)  # it may have finished since the command was given
            self.engines[number] |= {key: [one, self.delay(one.draw)] for key, one in commands.add.items()}
            assert len(self.engines[number]) <= self.slots[number]

    def step(self, step, training=0):
        """The (draw, version) of each group. Servers go on for `training` ticks; other engines are emptied."""
        self.abort(self.scheduler.begin(step))
        for tick in itertools.count():
            assert tick < 10**5
            if self.scheduler.is_done():
                break
            self.tick()
        taken, too_stale = self.scheduler.take()
        self.abort(too_stale)
        self.metrics = taken.metrics
        for _ in range(training):
            self.tick()
        if not training:
            self.balancer.requeue()
            self.engines = [{} for _ in self.slots]
        for group in taken.groups:
            assert [one.reward for one in group] == self.rewards(group[0].prompt_ids[0].item())
        return [tuple(group[0].prompt_ids.tolist()) for group in taken.groups]


def long_tailed(seed):
    rng = random.Random(seed)
    return lambda draw: min(40, int(rng.paretovariate(0.8)))


seeds, rates = st.integers(0, 999), st.sampled_from([0.3, 0.7, 1.0])
layouts, stops = st.lists(st.integers(1, 20), min_size=1, max_size=4), st.sets(st.integers(1, 6))


@given(seeds, rates, layouts, st.sampled_from([0, 1.5, 6]), stops, st.booleans())
def test_on_policy_batches_are_the_first_useful_groups_whatever_the_timing(seed, rate, slots, margin, stops, dynamic):
    rewards = rewards_at(rate)
    useful = (draw for draw in itertools.count() if len(set(rewards(draw))) > 1 or not dynamic)
    run, position = None, None
    for step in range(1, 7):
        if run is None or step in stops:
            run = Run(rewards, long_tailed(seed + step), 3, slots, margin, position, dynamic_sampling=dynamic)
        expected, before = list(itertools.islice(useful, 3)), position["drawn"] if position else 0
        assert run.step(step) == [(draw, step - 1) for draw in expected]
        position = run.scheduler.position()
        assert position == {"drawn": expected[-1] + 1, "pending": []}
        assert run.metrics["rollout/groups_dropped"] == expected[-1] + 1 - before - 3


@given(seeds, rates, layouts, st.integers(1, 3), st.integers(0, 30), st.sampled_from(["restart", "wait"]), stops)
def test_the_bound_holds_and_no_prompt_is_lost_or_repeated(seed, rate, slots, bound, training, policy, stops):
    rewards, run, position, trained = rewards_at(rate), None, None, []
    settings = {"max_staleness": bound, "at_staleness_bound": policy, "dynamic_sampling": rate < 1}
    for step in range(1, 7):
        if run is None or step in stops:
            run = Run(rewards, long_tailed(seed + step), slots=slots, position=position, **settings)
        draws, versions = zip(*run.step(step, training), strict=True)
        assert len(draws) == 3 and step - 1 - bound <= min(versions) <= max(versions) <= step - 1
        assert run.metrics["rollout/staleness_max"] == step - 1 - min(versions)
        assert policy == "restart" or run.metrics["rollout/groups_restarted"] == 0
        trained, position = [*trained, *draws], run.scheduler.position()
    useful = [draw for draw in range(position["drawn"]) if len(set(rewards(draw))) > 1]
    assert sorted(trained + [draw for draw in position["pending"] if draw in useful]) == useful
    assert policy == "restart" or trained == useful[:18]


def test_a_straggler_holds_up_no_step():
    run, restarts = Run(rewards_at(1), lambda draw: 10**9 if draw == 0 else 1, max_staleness=1), 0
    for step in range(1, 9):
        run.step(step, training=5)
        restarts += run.metrics["rollout/groups_restarted"]
    assert 0 in run.scheduler.position()["pending"] and restarts == 3


def test_a_straggler_within_the_bound_joins_a_later_step():
    run = Run(rewards_at(1), lambda draw: 30 if draw == 0 else 1, max_staleness=1)
    assert [sorted(draw for draw, _ in run.step(step, training=50)) for step in (1, 2)] == [[1, 2, 3], [0, 4, 5]]


def test_idle_servers_begin_nothing_that_would_be_too_old():
    run = Run(rewards_at(1), lambda draw: 1, max_staleness=1, at_staleness_bound="wait")
    for step in range(1, 9):
        run.step(step, training=50)
    assert run.tokens == (8 + 1) * 3 * SIZE


@pytest.mark.parametrize("staleness", [{}, {"max_staleness": 1}, {"max_staleness": 1, "at_staleness_bound": "wait"}])
def test_dynamic_sampling_gives_up(staleness):
    with pytest.raises(DgpoError, match=r"after 4 rounds .* 0 of 12 groups .* accuracy of 0\.0%"):
        Run(rewards_at(0), long_tailed(0), dynamic_sampling=True, max_rounds=4, **staleness).step(1)


@pytest.mark.parametrize("seed", range(5))
def test_no_group_is_started_twice_in_a_step(seed):
    """Slow groups that are unlikely to be useful must not make the scheduler draw a group that it then aborts."""
    started, rng = Counter(), random.Random(seed)

    def delay(draw):
        started[draw] += 1
        return rng.randint(1, 200)

    run = Run(rewards_at(0.3), delay, needed=20, slots=(999,), margin=6, dynamic_sampling=True)
    for step in (1, 2, 3):
        started.clear()
        run.step(step)
        assert set(started.values()) == {SIZE}
