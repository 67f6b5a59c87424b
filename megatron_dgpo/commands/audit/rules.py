"""Lists the credit rules that an audit compares. Each is a `CreditRule` with other settings, or a control."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from megatron_dgpo.algorithm.head.stats import HeadStats
from megatron_dgpo.config.algorithm import AlgorithmConfig
from megatron_dgpo.config.schema import Config
from megatron_dgpo.models.batching.microbatch import MicroBatch
from megatron_dgpo.training.objectives.credit_rule import CreditRule

_TAUS, _KAPPAS = (0.5, 0.05, 0.005), (0, 1, 2)
_ENTROPY_BINS = 10
DIFFERENCES = {
    ("run", "shuffled"): "This run's rule, less its weights shuffled",
    ("run", "shuffled_by_entropy"): "This run's rule, less its weights shuffled among tokens of like entropy",
    ("top_fifth", "top_entropy"): "The top fifth by DGPO's score, less the top fifth by entropy",
}


class Rule(NamedTuple):
    description: str
    weights: Callable[[MicroBatch, HeadStats], Tensor]
    """Takes one response and its statistics, and returns its weights, [response]."""


def rules_to_audit(config: Config, own: CreditRule, users: Sequence[str]) -> dict[str, Rule]:
    """Returns the rules to compare, by name. `own` is the run's rule; `users` lists custom rules as FILE.py:NAME."""
    generator = torch.Generator().manual_seed(config.seed)

    def rule(description: str, credit: CreditRule) -> Rule:
        return Rule(description, lambda batch, stats: credit.weights(batch, stats, stats.logprob))

    def variant(description: str, **settings: Any) -> Rule:
        changed = config.changed(algorithm=AlgorithmConfig(**settings))
        return rule(description, CreditRule(changed, own.vocab_size))

    def shuffled(description: str, bins: int) -> Rule:
        def weights(batch: MicroBatch, stats: HeadStats) -> Tensor:
            mixed = run.weights(batch, stats).clone()
            for alike in stats.entropy.argsort().tensor_split(max(1, min(bins, len(mixed) // 2))):
                mixed[alike] = mixed[alike[torch.randperm(len(alike), generator=generator)]]
            return mixed

        return Rule(description, weights)

    run = rule("This run's rule", own)
    score = {"kappa": own.kappa, "entropy_norm": own.settings.entropy_norm}
    return {
        "run": run,
        "uniform": variant("Control: uniform, as in GRPO", credit="uniform"),
        "shuffled": shuffled("Control: the run's weights, shuffled", 1),
        "shuffled_by_entropy": shuffled("Control: the same, among tokens of like entropy", _ENTROPY_BINS),
        **{
            f"tau_{tau}_kappa_{kappa}": variant(f"DGPO with tau {tau} and kappa {kappa}", tau=tau, kappa=kappa)
            for kappa in _KAPPAS
            for tau in _TAUS
        },
        "raw_entropy": variant("DGPO with entropy_norm none", entropy_norm="none"),
        "rank": variant("DGPO's score by rank", weighting="rank", **score),
        "proportional": variant("DGPO's score in proportion", weighting="proportional", **score),
        "top_fifth": variant("The top fifth by DGPO's score", weighting="top_fifth", **score),
        "top_distance": variant("The top fifth by distance (kappa 0)", weighting="top_fifth", kappa=0),
        "top_entropy": variant("The top fifth by entropy", credit="top_entropy"),
        "future_kl": variant("FIPO, which is uniform in a step's first update", name="fipo"),
        **{name: variant("Your rule", credit=name) for name in users},
    }
