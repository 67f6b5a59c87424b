"""Scores a few responses in real workers."""

from contextlib import closing

from megatron_dgpo.rewards.scoring import Scorer


def scores_of(settings, inputs):
    with closing(Scorer(settings.changed(workers=1))) as scorer:
        return scorer.submit(*inputs).result(120)
