"""Turns the audited responses into the figures of audit.json."""

import statistics
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from megatron_dgpo.algorithm.head.stats import HeadStats
from megatron_dgpo.commands.audit.influence import Continuations, Span
from megatron_dgpo.commands.audit.lift import Totals, ratio
from megatron_dgpo.commands.audit.rules import DIFFERENCES, Rule
from megatron_dgpo.intervals import mean_and_margin
from megatron_dgpo.models.batching.microbatch import BatchLayout, make_microbatch
from megatron_dgpo.samples import TokenIds, WeightedSample
from megatron_dgpo.training.monitoring.token_credit import rounded, token_texts

_ON_THE_HOST = BatchLayout(0, 1, 1, torch.device("cpu"))
_EXAMPLES = 4
_LEAST_INFORMATIVE = 20  # With fewer responses that show any influence, the intervals cover less often than they say.


class Audited(NamedTuple):
    response: WeightedSample
    stats: HeadStats
    spans: Sequence[Span]
    continuations: Continuations
    variance: float
    """This is the variance of the rewards in the response's group."""

    def weights(self, rule: Rule) -> np.ndarray:
        return rule.weights(make_microbatch([[self.response]], _ON_THE_HOST), self.stats).double().numpy()


class _Credited(NamedTuple):
    totals: Totals
    least: float
    most: float
    spread: float


def summarise(
    audited: Sequence[Audited], rules: Mapping[str, Rule], decode: Callable[[TokenIds], str]
) -> dict[str, Any]:
    influences = [np.array([one.continuations.influence(span) for span in one.spans]) for one in audited]
    whole = np.array([one.sum() for one in influences])

    def credit(rule: Rule) -> _Credited:
        weights = [one.weights(rule) for one in audited]
        chosen = (w[[span.start for span in one.spans]] for w, one in zip(weights, audited, strict=True))
        totals, every = np.array(list(map(np.dot, chosen, influences))), np.concatenate(weights)
        return _Credited(totals, every.min(), every.max(), float(every.std()))

    credited = {name: credit(rule) for name, rule in rules.items()}
    lifts, differences = {}, []
    for name, one in credited.items():
        figures = zip(("lift", "low", "high"), ratio(one.totals, whole, one.least, one.most), strict=True)
        lifts[name] = {"description": rules[name].description, **dict(figures), "weight_std": one.spread}
    for (name, baseline), description in DIFFERENCES.items():
        one, other = credited[name], credited[baseline]
        found = ratio(one.totals - other.totals, whole, one.least - other.most, one.most - other.least)
        figures = zip(("difference", "low", "high"), found, strict=True)
        differences.append({"description": description, "rule": name, "baseline": baseline, **dict(figures)})

    mean, margin = mean_and_margin(whole.tolist()) if len(whole) > 1 else (float(whole[0]), abs(float(whole[0])))
    variance = statistics.fmean(one.variance for one in audited)
    clearest = sorted(range(len(audited)), key=lambda n: -sum(influences[n] * [one.chance for one in audited[n].spans]))
    return {
        "conclusive": bool(np.count_nonzero(whole) >= _LEAST_INFORMATIVE and mean > margin),
        "rules": lifts,
        "differences": differences,
        "influence": {"mean": mean, "low": mean - margin, "high": mean + margin, "reward_variance": variance},
        "examples": [_example(audited[n], rules["run"], decode) for n in clearest[:_EXAMPLES] if audited[n].spans],
    }


def _example(one: Audited, rule: Rule, decode: Callable[[TokenIds], str]) -> dict[str, Any]:
    """Returns a row like those of credit.jsonl, with the value curve."""
    sample = one.response.sample
    columns = {"weight": torch.from_numpy(one.weights(rule)), "divergence": one.stats.divergence}
    return {
        "prompt": decode(sample.prompt_ids),
        "reward": sample.reward,
        "advantage": one.response.advantage,
        "tokens": token_texts(sample.response_ids, decode),
        **{name: rounded(values) for name, values in (columns | {"entropy": one.stats.entropy}).items()},
        "value": one.continuations.curve(),
    }
