"""A reward function of your own. Select it with reward.function=examples/rewards.py:brief_and_correct."""

from megatron_dgpo import is_correct


def brief_and_correct(prompt: str, response: str, answer: str) -> float:
    """+1 or -1 for the answer, less up to 0.5 for the response's length in characters."""
    return (1.0 if is_correct(response, answer) else -1.0) - min(0.5, len(response) / 20_000)
