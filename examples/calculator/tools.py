"""A calculator. It is given two numbers and the name of an operation, and evaluates no text as code."""

import operator
from typing import Literal

OPERATIONS = {"add": operator.add, "multiply": operator.mul}


def calculator(a: int, operation: Literal["add", "multiply"], b: int) -> int:
    """Add or multiply two whole numbers.

    Args:
        a: The first number.
        operation: What to do with them.
        b: The second number.
    """
    return OPERATIONS[operation](a, b)
