"""Loads a user's own credit rule, and checks what it returns."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from megatron_dgpo.errors import DgpoError, describe
from megatron_dgpo.user_code import load_function


@dataclass(frozen=True)
class Response:
    """Holds one response for a user's credit rule. Each attribute is public API, and is [tokens] with no gradient."""

    token_ids: Tensor
    advantage: Tensor
    logprob: Tensor
    old_logprob: Tensor
    ref_logprob: Tensor
    entropy: Tensor
    divergence: Tensor


def load_rule(name: str) -> Callable[[Response], Tensor] | None:
    """Loads the user's rule and tries it on a made-up response. Returns None for a built-in rule."""
    if ":" not in name:
        return None
    function = load_function(name, "algorithm.credit")

    def checked(response: Response) -> Tensor:
        try:
            weights = function(response)
        except Exception as error:
            raise DgpoError(f"algorithm.credit {name} failed: {describe(error)}") from None
        if not isinstance(weights, Tensor) or weights.shape != response.entropy.shape:
            raise DgpoError(f"algorithm.credit {name} must return a tensor with one weight for each token")
        return weights.detach().to(response.entropy)

    small = torch.tensor([0.1, 0.3, 0.2])
    checked(Response(torch.arange(3), torch.ones(3), -small, -small, -2 * small, small.clone(), small / 2))
    return checked
