"""Reward functions of your own. Select one with reward.function=examples/rewards.py:NAME."""

import json

from megatron_dgpo import is_correct


def brief_and_correct(prompt: str, response: str, answer: str) -> float:
    """+1 or -1 for the answer, less up to 0.5 for the response's length in characters."""
    return (1.0 if is_correct(response, answer) else -1.0) - min(0.5, len(response) / 20_000)


def json_with_keys(prompt: str, response: str, answer: str) -> float:
    """No mathematics: the response must be a JSON object with the keys that the answer lists, as in ["name", "age"]."""
    try:
        given = json.loads(response)
    except (ValueError, RecursionError):
        return -1.0
    wanted = set(json.loads(answer))
    keys = set(given) if isinstance(given, dict) else set()
    return 1.0 if keys == wanted else len(keys & wanted) / len(keys | wanted) - 1
