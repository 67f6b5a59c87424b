"""`rollout.skip_settled`, against a plain description of it that looks at one draw at a time."""

import itertools
import json
import random
from collections import Counter, defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rollout.test_scheduler import SIZE, Run, layouts, long_tailed, seeds, stops
from support.draws import draw_prompt
from support.ranks import rows, write_rows
from support.runs import assert_same_run, train

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.data.order import Order
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rollout.settled import SettledProblems
from megatron_dgpo.samples import Failure, Sample, Score

NEEDED, STEPS = 3, 8
WAIT, RESTART = ({"max_staleness": 2, "at_staleness_bound": policy} for policy in ("wait", "restart"))
sizes = st.sampled_from([1, 2, 5, 12])  # the smallest wrap several times within a step


def problem_of(draw, problems):
    return draw_prompt(range(problems), 0, draw)


def drifting(problems, seed):
    """Each problem is solved, unsolved or mixed for five epochs at a time."""

    def rewards(draw):
        rng = random.Random(f"{seed} {problem_of(draw, problems)} {draw // problems // 5}")
        return rng.choice([[1] * SIZE, [-1] * SIZE, [1, -1, 1]])

    return rewards


def one_at_a_time(rewards, problems, dynamic):
    """Yields each step's draws, and what became of all the draws that it went through."""
    offsets, seen, draws = SettledProblems(Order((problems,), 0)).offsets, defaultdict(list), itertools.count()
    while True:
        known, batch, fates = {problem: list(results) for problem, results in seen.items()}, [], Counter()
        while len(batch) < NEEDED:
            problem = problem_of(draw := next(draws), problems)
            *_, before, last = ["mixed", "mixed", *known.get(problem, [])]
            if (draw // problems + offsets[problem]) % (1 if last == "mixed" else 9 if before == last else 3):
                fates[last] += 1
                continue
            seen[problem].append({SIZE: "solved", -SIZE: "unsolved"}.get(sum(rewards(draw)), "mixed"))
            fates["generated"] += 1
            fates["solved responses"] += rewards(draw).count(1)
            batch += [draw] * (seen[problem][-1] == "mixed" or not dynamic)
        yield batch, fates


def saved(run):
    return json.loads(json.dumps(run.scheduler.position()))


@given(seeds, sizes, layouts, st.sampled_from([0, 6]), st.sampled_from([{}, WAIT]), st.booleans(), stops)
def test_batches_and_metrics_depend_on_neither_timing_nor_resuming(
    seed, problems, slots, margin, overlap, dynamic, stops
):
    rewards, run = drifting(problems, seed), None
    settings = {"skip_settled": True, "dynamic_sampling": dynamic} | overlap
    for step, (batch, fates) in zip(range(1, STEPS + 1), one_at_a_time(rewards, problems, dynamic), strict=False):
        if run is None or step in stops:
            run = Run(
                rewards, long_tailed(seed + step), NEEDED, slots, margin, run and saved(run), problems, **settings
            )
        assert [draw for draw, _ in run.step(step, training=seed % 20 * bool(overlap))] == batch
        assert overlap or (saved(run)["drawn"], saved(run)["pending"]) == (batch[-1] + 1, [])
        draws, correct = fates["solved"] + fates["unsolved"] + fates["generated"], fates["solved responses"] / SIZE
        expected = {
            "rollout/skipped_solved": fates["solved"] / draws,
            "rollout/skipped_unsolved": fates["unsolved"] / draws,
            "reward/accuracy": correct / fates["generated"],
            "reward/accuracy_with_skipped": (correct + fates["solved"]) / draws,
        }
        assert {key: run.metrics[key] for key in expected} == pytest.approx(expected)


@given(seeds, sizes, layouts, st.sampled_from([{}, WAIT, RESTART]), stops)
def test_every_problem_is_trained_on_in_any_nine_epochs(seed, problems, slots, overlap, stops):
    """No group's rewards ever differ, and without dynamic sampling every group that is generated is trained on."""
    run, trained, skipped = None, [], []
    for step in range(1, 3 * STEPS):
        if run is None or step in stops:
            rewards, delay = lambda draw: [problem_of(draw, problems) % 2] * SIZE, long_tailed(seed + step)
            run = Run(rewards, delay, NEEDED, slots, 1.5, run and saved(run), problems, skip_settled=True, **overlap)
        trained += [draw for draw, _ in run.step(step, training=seed % 20 * bool(overlap))]
        skipped.append(run.metrics["rollout/skipped_solved"] + run.metrics["rollout/skipped_unsolved"])
    position = saved(run)
    met = {(problem_of(draw, problems), draw // problems) for draw in trained + position["pending"]}
    assert len(set(trained)) == len(trained) and max(skipped) > 0.8 and position["drawn"] > 18 * problems
    for problem, first in itertools.product(range(problems), range(position["drawn"] // problems - 8)):
        assert any((problem, epoch) in met for epoch in range(first, first + 9))


@pytest.mark.parametrize("overlap", [{}, WAIT, RESTART], ids=str)
def test_settled_problems_cost_a_ninth_of_their_tokens(overlap):
    def tokens(**settings):
        def rewards(draw):
            return [1, problem_of(draw, 40) % 2, 1]

        run = Run(rewards, lambda _: 1, problems=40, dynamic_sampling=True, **overlap, **settings)
        for step in range(1, 201):
            run.step(step)
        return run.tokens

    assert (1 + 1 / 9) / 2 - 0.05 < tokens(skip_settled=True) / tokens() < 0.65


@pytest.mark.parametrize("overlap", [{}, WAIT], ids=str)
def test_it_can_be_switched_on_and_off_at_a_resume(overlap):
    run, draws, step = None, {}, itertools.count(1)
    for phase, skip in enumerate([False, True, False]):
        position = run and saved(run)
        run = Run(lambda _: [1] * SIZE, lambda _: 1, position=position, problems=6, skip_settled=skip, **overlap)
        draws[phase] = [draw for _ in range(4) for draw, _ in run.step(next(step))]
        assert ("settled" in saved(run)) == ("rollout/skipped_solved" in run.metrics) == skip
    assert draws[0] + draws[1][:NEEDED] == list(range(15)) and draws[1][-1] > 30
    assert draws[2] == list(range(draws[1][-1] + 1, draws[1][-1] + 13))


def test_a_failed_reward_does_not_settle_a_problem():
    settled, ids = SettledProblems(Order((1,), 0)), np.zeros(1, np.int32)
    for failure, history in ((Failure(True, "late"), "."), (None, "u")):
        settled.observe(0, [Sample(ids, ids, Score(-1)), Sample(ids, ids, Score(-1, failure))], kept=True)
        settled.end_step(0)
        assert settled.history == history


@pytest.mark.parametrize(("kept", "history"), [(True, "."), (False, "s")])
def test_a_group_that_is_dropped_for_its_verdicts_settles_its_problem_though_its_rewards_differ(kept, history):
    settled, ids = SettledProblems(Order((1,), 0)), np.zeros(1, np.int32)
    settled.observe(0, [Sample(ids, ids, Score(reward)) for reward in (1, 1.5)], kept)
    settled.end_step(1)
    assert settled.history == history


def test_a_group_of_one_is_refused():
    settings = {"output_dir": "-", "model": {"path": "-"}, "data": {"train": "-"}, "algorithm": {"name": "ppo"}}
    with pytest.raises(DgpoError, match="skip_settled would skip every problem"):
        make_config(settings, ["rollout={group_size: 1, skip_settled: true}"])


def test_two_and_two_steps_equal_four(tiny_model, tmp_path):
    data = write_rows(tmp_path / "d.jsonl", [{"prompt": f"{n} is", "answer": n % 3} for n in range(6)])
    (tmp_path / "r.py").write_text("import zlib\ndef f(p, r, a): return [0, 1, zlib.crc32(r.encode()) % 97][int(a)]")
    settings = {
        "model": {"path": str(tiny_model), "dtype": "float32"},
        "data": {"train": str(data)},
        "reward": {"function": f"{tmp_path}/r.py:f", "workers": 1},
        "rollout": {"group_size": 3, "max_response_tokens": 4, "dynamic_sampling": True, "skip_settled": True},
        "train": {"steps": 4, "prompts_per_step": 3, "lr": 1e-3},
    }
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    assert train(settings, f"output_dir={whole}") == 0
    assert train(settings, f"output_dir={parts}", "train.steps=2") == train(settings, f"output_dir={parts}") == 0
    # The surplus depends on timing, and it shares the engine's batches, whose size changes the engine's rounding.
    assert_same_run(whole, parts, but=["rollout/tokens_generated", "rollout/logprob_gap"])
    resumed = rows(parts / "metrics.jsonl")[2]
    assert resumed["rollout/skipped_solved"] > 0 and resumed["rollout/skipped_unsolved"] > 0
