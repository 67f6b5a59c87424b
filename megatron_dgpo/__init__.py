"""DGPO on Megatron-Core. The names in `__all__` are the whole public Python interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from megatron_dgpo.algorithm.credit import credit_weights
    from megatron_dgpo.algorithm.head.stats import TokenStats, token_stats, token_stats_from_logits
    from megatron_dgpo.api.training import TrainResult, train
    from megatron_dgpo.errors import DgpoError
    from megatron_dgpo.rewards.grader.answers import is_correct

__version__ = "0.1.0.dev0"
__all__ = [
    "DgpoError",
    "TokenStats",
    "TrainResult",
    "credit_weights",
    "is_correct",
    "token_stats",
    "token_stats_from_logits",
    "train",
]

# Imported on first use, so that `dgpo --help` does not wait for torch.
_HOMES = {
    "DgpoError": "errors",
    "TokenStats": "algorithm.head.stats",
    "TrainResult": "api.training",
    "credit_weights": "algorithm.credit",
    "is_correct": "rewards.grader.answers",
    "token_stats": "algorithm.head.stats",
    "token_stats_from_logits": "algorithm.head.stats",
    "train": "api.training",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
