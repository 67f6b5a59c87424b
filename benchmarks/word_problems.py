"""A task for a pretrained 135M model: word problems that take an addition and a subtraction, with one worked example.

The model writes one line of working, and is right if that ends in the answer. At temperature 1 it often strays
from the line's form or gets the arithmetic wrong.
"""

import itertools
import json
import random
from pathlib import Path

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
SPLITS = {"heldout": 128, "validation": 128, "train": 256}
_NAMES, _THINGS = ("Tom", "Ana", "Raj", "Lea"), ("coins", "books", "eggs")


def _question(name: str, things: str, had: int, found: int, lost: int) -> str:
    return f"{name} has {had} {things}, finds {found} more, and gives away {lost}.\nFirst"


def reward(prompt: str, response: str, answer: str) -> float:
    return 1.0 if response.strip().rpartition("=")[2].strip(" .") == str(answer) else -1.0


def write_problems(folder: Path) -> None:
    """Writes a file for each split. No two share a triple of numbers."""
    rng = random.Random(0)
    triples = [one for one in itertools.product(range(2, 10), range(2, 11), range(1, 10)) if one[2] < one[0] + one[1]]
    example = _question("Mia", "pens", 6, 7, 4) + " 6 + 7 = 13. Then 13 - 4 = 9\n"
    rows = [
        {"prompt": example + _question(rng.choice(_NAMES), rng.choice(_THINGS), a, b, c), "answer": a + b - c}
        for a, b, c in rng.sample(triples, sum(SPLITS.values()))
    ]
    for name, count in SPLITS.items():
        (folder / f"{name}.jsonl").write_text("".join(json.dumps(rows.pop()) + "\n" for _ in range(count)))
