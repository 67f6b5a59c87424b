"""A credit rule of your own. Select it with algorithm.credit=examples/own_credit.py:forking_tokens."""

from typing import Any

from torch import Tensor


def forking_tokens(response: Any) -> Tensor:
    """Gives all of the credit, in equal parts, to the fifth of the tokens with the highest entropy."""
    chosen = (response.entropy >= response.entropy.quantile(0.8)).float()
    return chosen / chosen.mean()
