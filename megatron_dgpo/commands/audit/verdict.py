"""Says in plain words what an audit's figures mean, and lays them out for the console."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from megatron_dgpo.commands.report.heat_map import NEARLY_EQUAL_STD
from megatron_dgpo.config.algorithm import AlgorithmConfig

_NOT_RULES = ("run", "uniform", "shuffled", "shuffled_by_entropy")


def verdict(audit: Mapping[str, Any], algorithm: AlgorithmConfig) -> Iterator[str]:
    rules, run, cosine = audit["rules"], audit["rules"]["run"], audit["gradient_cosine"]
    spec = algorithm.spec
    if spec.needs_critic or spec.objective:
        yield "This run's credit comes from its critic or its own objective, which the row `run` does not show."
    elif spec.credit == "uniform":
        yield "This run gives every token of a response the same weight, as GRPO does."
    elif not run["weight_std"]:
        yield (
            "This run's rule gave equal weights here, which need not hold in training: the audit makes no update, "
            "so it cannot see a rule that depends on the probability ratio."
        )
        cosine = None
    elif run["weight_std"] < NEARLY_EQUAL_STD:
        yield f"This run's weights are all but equal (weight/std {run['weight_std']:.2g}), so they move little credit."
    if not audit["influence"]["reward_variance"]:
        yield "The reward never differed between responses to a prompt, so no token decided it. Audit other problems."
    elif not audit["conclusive"]:
        yield (
            f"The budget is too small to conclude where credit lands: {audit['prompts']} prompts showed too little "
            f"influence. Run the command again with --budget {4 * audit['tokens']} or more, and without --prompts. "
            "It keeps these samples."
        )
    else:
        if run["weight_std"]:
            finding = _by_sign(run, 1, "more credit", "less credit", "neither clearly more nor clearly less credit")
            yield f"Its rule gives the decisive tokens {finding} than GRPO does: the lift is {_interval(run)}."
        best = max((name for name in rules if name not in _NOT_RULES), key=lambda name: rules[name]["low"])
        if rules[best]["low"] > 1 + NEARLY_EQUAL_STD:
            yield f"The rule with the surest lift is {best}, at {_interval(rules[best])}."
        else:
            yield "No rule is shown to give the decisive tokens much more credit than GRPO does."
        (added,) = (one for one in audit["differences"] if one["baseline"] == "top_entropy")
        finding = _by_sign(added, 0, "better than", "worse than", "neither clearly better nor clearly worse than")
        yield f"DGPO's score finds the decisive tokens {finding} entropy alone, so judge the reference's cost by that."
    if cosine is not None:
        yield f"On one batch, the cosine between this run's gradient and GRPO's is {_near_one(cosine)}."
    if (share := audit["rounding_share"]) is not None:
        yield f"About {share:.0%} of the Hellinger distance is bf16 rounding, not a change of the policy."
    if audit["conclusive"]:
        yield "A lift shows where credit lands. It does not show that training gains from it."


def _by_sign(figures: Mapping[str, float], null: float, above: str, below: str, unclear: str) -> str:
    if figures["low"] > null:
        return above
    return below if figures["high"] < null else unclear


def _near_one(value: float) -> str:
    """Formats a value with enough digits to show how far it is from 1."""
    digits = min(8, max(3, 1 - math.floor(math.log10(1 - value)))) if value < 1 else 0
    return f"{value:.{digits}f}"


def _interval(figures: Mapping[str, Any], key: str = "lift") -> str:
    width = figures["high"] - figures["low"]
    digits = min(7, max(2, 1 - math.floor(math.log10(width)))) if width > 1e-7 else 2
    value = "unknown" if figures[key] is None else f"{figures[key]:.{digits}f}"
    return f"{value} ({figures['low']:.{digits}f} to {figures['high']:.{digits}f})"


def as_text(audit: Mapping[str, Any]) -> str:
    rows = [("Rule", "Lift (95% interval)", "weight/std", "")]
    rows += [
        (name, _interval(one), f"{one['weight_std']:.3g}", one["description"]) for name, one in audit["rules"].items()
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    lines += ["", *(f"{one['description']}: {_interval(one, 'difference')}" for one in audit["differences"])]
    influence = audit["influence"]
    lines.append(
        f"A response's influences add up to {_interval(influence, 'mean')}, "
        f"and should match the reward's variance of {influence['reward_variance']:.3g}."
    )
    return "\n".join([*lines, "", *audit["verdict"]])
