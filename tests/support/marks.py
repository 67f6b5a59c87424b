"""Marks the cases that repeat others, so that they run in `make test-long` and not in CI."""

import sys

import pytest

ON_THE_SECOND_PYTHON = sys.version_info >= (3, 12)  # CI repeats some tests there, since it has another megatron-core


def repeat(*values, when=True, **options):
    return pytest.param(*values, marks=[pytest.mark.long] if when else [], **options)


def layout_sets(variants, sharded):
    """Returns sets of runs that share their processes, as {key: (layout, names)}, and a case (key, name) for each run.

    Every variant runs on one rank and at TP2 x PP2, but in CI only the `sharded` ones run at that layout.
    """
    layout, rest = "{tensor: 2, pipeline: 2}", [name for name in variants if name not in sharded]
    sets = {"one-rank": ("{}", list(variants)), "tp2-pp2": (layout, sharded), "tp2-pp2-rest": (layout, rest)}
    return sets, [repeat(key, name, when=key == "tp2-pp2-rest") for key, (_, names) in sets.items() for name in names]
