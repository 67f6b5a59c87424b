"""Marks the cases that repeat others, so that they run in `make test-long` and not in CI."""

import sys

import pytest

ON_THE_SECOND_PYTHON = sys.version_info >= (3, 12)  # CI repeats some tests there, since it has another megatron-core


def repeat(*values, when=True, **options):
    return pytest.param(*values, marks=[pytest.mark.long] if when else [], **options)
