"""The built-in grader against math-verify on every response, for long responses with integer answers and for formulas.

    python benchmarks/grading.py [--responses 8192] [--ours-only]
    python benchmarks/grading.py --crosswise math500.jsonl

Both run in one thread. math-verify gets each whole response, as trainers give it, and also only the last 300
characters, which is its best case. Then the extractor's time on texts made to slow it down, at two sizes.

--crosswise instead grades every `solution` of a file against every `answer`, and prints each pair of different answers
that is accepted.
"""

import argparse
import json
import random
import time
from functools import partial
from pathlib import Path

from math_verify import parse, verify

from megatron_dgpo import is_correct
from megatron_dgpo.rewards.grader import symbolic
from megatron_dgpo.rewards.grader.answers import quick_verdict

HOSTILE = ("\\boxed{", "Answer:", "{", "answer ", "*", "9", "\\boxed{1},", "1 or ", "\\text{")
HOSTILE += ("<think>", "</think>", "<answer>", "<answer>1</answer>", "#### ")


def responses(count: int) -> list[tuple[str, str]]:
    """About 12,000 characters each, and half of them right."""
    rng = random.Random(0)
    steps = [f"Then $x_{n} = \\frac{{{n * 7}}}{{{n + 3}}}$, so we check the case {n} again.\n" for n in range(999)]
    made = []
    for number in range(count):
        answer = rng.randrange(1000)
        given = answer + number % 2
        ending = f"Answer: {given}" if rng.random() < 0.5 else f"The final answer is $\\boxed{{{given}}}$."
        made.append(("".join(rng.choices(steps, k=180)) + ending, str(answer)))
    return made


def formulas(count: int) -> list[tuple[str, str, str]]:
    """Products to expand. The responses are in turn right, wrong, and a copy of the question."""
    rng = random.Random(0)
    made = []
    for number in range(count):
        a, b = rng.sample(range(2, 500), 2)
        product, answer = f"(x+{a})(x+{b})", f"x^2+{a + b}x+{a * b}"
        given = (f"{a * b}+{a + b}x+x^2", f"x^2+{a + b}x+{a * b + 1}", product)[number % 3]
        made.append((f"So $\\boxed{{{given}}}$.", answer, f"Expand ${product}$."))
    return made


def by_math_verify(response: str, answer: str, start: int = 0) -> bool:
    return verify(parse(answer), parse(response[start:]))


def timed(grade, pairs) -> tuple[float, list[bool]]:
    start = time.perf_counter()
    verdicts = [grade(*pair) for pair in pairs]
    return time.perf_counter() - start, verdicts


def crosswise(path: Path) -> None:
    rows = [json.loads(line) for line in path.read_text().splitlines()]
    print(f"{sum(is_correct(row['solution'], row['answer']) for row in rows)} of {len(rows)} give their own answers")
    answers = sorted({row["answer"] for row in rows})
    # Algebra runs here, where no deadline can refuse a pair.
    algebra, accepted = symbolic.start(), set()
    for own, solution, question in ((row["answer"], row["solution"], row["problem"]) for row in rows):
        for answer in answers:
            verdict = answer != own and quick_verdict(solution, answer, False, question=question)
            if verdict if isinstance(verdict, bool) else algebra(verdict):
                accepted.add((own, answer))
    print(f"{len(accepted)} pairs of the {len(answers)} distinct answers are accepted for each other:")
    for own, other in sorted(accepted):
        print(f"  {own}  for  {other}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--responses", type=int, default=8192)
    parser.add_argument("--ours-only", action="store_true", help="leave out math-verify, which takes minutes")
    parser.add_argument("--crosswise", type=Path, metavar="FILE")
    arguments = parser.parse_args()
    if arguments.crosswise:
        crosswise(arguments.crosswise)
        return
    pairs = responses(arguments.responses)
    by_math_verify("Answer: $1$", "1")
    ours = 0.0
    graders = {
        "is_correct": is_correct,
        "math-verify": by_math_verify,
        "on the tail": partial(by_math_verify, start=-300),
    }
    for name, grade in list(graders.items())[: 1 if arguments.ours_only else None]:
        seconds, verdicts = timed(grade, pairs)
        ours = seconds if grade is is_correct else ours
        right = sum(verdict == (number % 2 == 0) for number, verdict in enumerate(verdicts))
        print(f"{name:<12} {seconds:7.2f} s  {seconds / ours:6.1f} times ours  {right} of {len(pairs)} verdicts right")
    is_correct("Answer: 1+x", "x+1")  # This starts the worker.
    graders = {
        "is_correct": lambda response, answer, question: is_correct(response, answer, question=question),
        "math-verify": lambda response, answer, _: by_math_verify(response, f"${answer}$"),
    }
    for name, grade in graders.items():
        seconds, verdicts = timed(grade, formulas(300))
        right = sum(verdict == (number % 3 == 0) for number, verdict in enumerate(verdicts))
        print(f"{name:<12} {seconds / 0.3:7.1f} ms for each formula  {right} of 300 verdicts right")
    for unit in HOSTILE:
        short, long = (
            min(timed(is_correct, [(unit * n + " " * 3000, "7")])[0] for _ in range(3)) for n in (10**4, 10**5)
        )
        print(f"{unit!r:<14} 10 times the text takes {long / short:4.1f} times as long ({long * 1000:.0f} ms)")


if __name__ == "__main__":
    main()
