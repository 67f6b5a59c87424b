"""The staleness rule, on simulated time: a delay is a number of turns of the event loop."""

import asyncio
import random
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from megatron_dgpo.config.schema import RewardConfig, RolloutConfig, TrainConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rollout.backlog import Backlog
from megatron_dgpo.rollout.draws import Draws


async def pause(turns):
    for _ in range(turns):
        await asyncio.sleep(0)


def simulate(delay, *, steps=8, per_step=3, training=5, mixed=lambda draw: True, **settings):
    """Each step's groups, and the backlog at the end."""

    async def play(draw, version):
        await pause(delay(draw))
        rewards = (1, -1) if mixed(draw) else (-1, -1)
        return [
            SimpleNamespace(reward=reward, truncated=False, failure=None, draw=draw, version=version)
            for reward in rewards
        ]

    async def train():
        rollout, sizes = RolloutConfig(engine="vllm_server", **settings), TrainConfig(prompts_per_step=per_step)
        backlog, taken = (
            Backlog(play, Draws(), SimpleNamespace(rollout=rollout, train=sizes, reward=RewardConfig())),
            [],
        )
        for step in range(1, steps + 1):
            taken.append(await asyncio.wait_for(backlog.take(step), 20))
            await pause(training)
        position = await backlog.position()
        return taken, position["pending"], position["drawn"]

    return asyncio.run(train())


@given(st.integers(0, 999), st.integers(1, 3), st.integers(0, 30), st.sampled_from(["restart", "wait"]), st.booleans())
def test_the_bound_holds_and_no_prompt_is_lost_or_repeated(seed, bound, training, policy, dynamic):
    rng = random.Random(seed)
    taken, left, drawn = simulate(
        lambda draw: min(300, int(rng.paretovariate(0.8))),
        training=training,
        mixed=lambda draw: draw % 3,
        max_staleness=bound,
        at_staleness_bound=policy,
        dynamic_sampling=dynamic,
    )
    for version, step in enumerate(taken):
        staleness = [version - group[0].version for group in step.groups]
        assert len(staleness) == 3 and 0 <= min(staleness) <= max(staleness) <= bound
        assert step.metrics["rollout/staleness_max"] == max(staleness)
        assert policy == "restart" or step.metrics["rollout/groups_restarted"] == 0
    trained = [group[0].draw for step in taken for group in step.groups]
    assert len({*trained, *left}) == len(trained) + len(left)
    assert all(dynamic and draw % 3 == 0 for draw in set(range(drawn)) - {*trained, *left})
    assert not dynamic or all(draw % 3 for draw in trained)


def test_a_straggler_holds_up_no_step():
    taken, left, _ = simulate(lambda draw: 10**9 if draw == 0 else 1, max_staleness=1)
    assert 0 in left
    assert sum(step.metrics["rollout/groups_restarted"] for step in taken) == 3


def test_a_straggler_within_the_bound_joins_a_later_step():
    taken, *_ = simulate(lambda draw: 30 if draw == 0 else 1, training=50, max_staleness=1)
    assert [[group[0].draw for group in step.groups] for step in taken[:2]] == [[1, 2, 3], [0, 4, 5]]


@pytest.mark.parametrize("policy", ["restart", "wait"])
def test_dynamic_sampling_gives_up(policy):
    with pytest.raises(DgpoError, match=r"accuracy of 0\.0%"):
        simulate(
            lambda draw: 1, mixed=lambda draw: False, max_staleness=1, dynamic_sampling=True, at_staleness_bound=policy
        )


def test_a_failure_in_the_background_reaches_the_trainer():
    def delay(draw):
        if draw == 7:
            raise DgpoError("the reward failed")
        return 1

    with pytest.raises(DgpoError, match="the reward failed"):
        simulate(delay, max_staleness=1)
