"""Reward functions of your own. Select one with reward.function=examples/rewards.py:NAME."""

import ast
import json
import operator
import re
from fractions import Fraction

from megatron_dgpo import is_correct


def brief_and_correct(prompt: str, response: str, answer: str) -> dict[str, float]:
    """Gives +1 or -1 for the answer, and subtracts up to 0.5 for the response's length in characters."""
    right = is_correct(response, answer, question=prompt)
    return {"score": (1.0 if right else -1.0) - min(0.5, len(response) / 20_000), "accuracy": right}


def json_with_keys(prompt: str, response: str, answer: str) -> dict[str, float]:
    """No mathematics: the response must be a JSON object with the keys that the answer lists, as in ["name", "age"]."""
    try:
        given = json.loads(response)
    except (ValueError, RecursionError):
        return {"score": -1.0, "accuracy": 0.0}
    wanted = set(json.loads(answer))
    keys = set(given) if isinstance(given, dict) else set()
    right = keys == wanted
    return {"score": 1.0 if right else len(keys & wanted) / len(keys | wanted) - 1, "accuracy": right}


def countdown(prompt: str, response: str, answer: str) -> dict[str, float]:
    """The last <answer> must reach the target with each number once. The answer is {"numbers": [...], "target": n}."""
    puzzle, given = json.loads(answer), re.findall(r"<answer>(.*?)</answer>", response, re.DOTALL)
    used: list[int] = []
    try:
        value = _value(ast.parse(given[-1].partition("=")[0].strip()[:200], mode="eval").body, used)
    except (IndexError, SyntaxError, ValueError, ZeroDivisionError):
        return {"score": 0.0, "accuracy": 0.0, "format": 0.0}
    right = value == puzzle["target"] and sorted(used) == sorted(puzzle["numbers"])
    return {"score": 1.0 if right else 0.1, "accuracy": right, "format": 1.0}


_OPERATIONS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}


def _value(node: ast.expr, used: list[int]) -> Fraction:
    """The model's text is never run: only whole numbers and the four operations are read from it."""
    if isinstance(node, ast.Constant) and type(node.value) is int:
        used.append(node.value)
        return Fraction(node.value)
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERATIONS:
        return _OPERATIONS[type(node.op)](_value(node.left, used), _value(node.right, used))
    raise ValueError("not arithmetic")
