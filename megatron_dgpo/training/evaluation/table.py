"""Formats scores as a table of plain text."""

from collections.abc import Mapping


def with_interval(scores: Mapping[str, float], name: str) -> str:
    return f"{scores[name]:.1%} ({100 * scores[f'{name}_low']:.1f} to {100 * scores[f'{name}_high']:.1f})"


def score_table(benchmarks: Mapping[str, Mapping[str, float]]) -> str:
    lines = []
    for name, scores in benchmarks.items():
        lines.append(f"{name}: {scores['problems']} problems, with 95% intervals over problems")
        if "avg" in scores:
            for key in ("avg", "cons", "pass"):
                lines.append(f"  {key.title()}@{scores['samples']}".ljust(12) + with_interval(scores, key))
        else:
            lines.append("  reward    {reward:.4g} ({reward_low:.4g} to {reward_high:.4g})".format_map(scores))
        lines += [f"  {key} {value:.3g}" for key, value in scores.items() if "/" in key]
        lines.append(f"  {scores['length_mean']:.0f} tokens a response; {scores['truncated']:.1%} met the limit")
        if scores["failures"]:
            lines.append(
                f"  warning: {scores['failures']} responses could not be scored and are left out; their rows say why"
            )
    return "\n".join(lines)
