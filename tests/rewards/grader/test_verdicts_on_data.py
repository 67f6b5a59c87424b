"""The built-in grader on public files."""

from string import ascii_uppercase

import pyarrow.parquet as pq
import pytest
from support.ranks import rows

from megatron_dgpo import is_correct
from megatron_dgpo.data.values import raw_answer, read_answer

FORMS = ("\\boxed{%s}", "Answer: $%s$", "<answer>%s</answer>")


def unmatched(answers):
    """The maths delimiters of one form keep the two texts from being simply the same."""
    return [
        form % one
        for one in {" ".join(answer.split()) for answer in answers}
        for form in FORMS
        if not is_correct(form % one, one)
    ]


def test_math_500_solutions_give_their_own_answers(public_data):
    problems = rows(public_data / "math/math500.jsonl")
    assert len(problems) == 500
    assert [one["answer"] for one in problems if not is_correct(one["solution"], one["answer"])] == []
    misjudged = [one for one in problems if not is_correct(one["solution"], one["answer"], question=one["problem"])]
    assert misjudged == []
    read = [(read_answer(one["solution"], worked=True), read_answer(one["answer"])) for one in problems]
    assert [pair for pair in read if pair[0] != pair[1]] == []


def test_minervas_answers_are_its_boxes(public_data):
    solutions = [one["solution"] for one in rows(public_data / "math/minerva.jsonl")]
    answers = [read_answer(solution, worked=True) for solution in solutions]
    assert len(answers) == 272 and unmatched(answers) == []
    assert all(map(is_correct, solutions, answers))


def test_svamps_floats_are_whole_numbers(public_data):
    values = [one["Answer"] for one in rows(public_data / "tasks/svamp.jsonl")]
    assert len(values) == 1000 and [read_answer(value) for value in values] == [str(int(value)) for value in values]


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("aime/aime24_qwen.jsonl", "answer"),
        ("aime/aime25_nemo.jsonl", "expected_answer"),
        ("aime/aime25_oneshot.jsonl", "answer"),
        ("aime/aime24_dapo_x32.parquet", "reward_model"),
        ("aime/aime25_justrl.parquet", "reward_model"),
        ("dapo/dapo-math-17k.parquet", "reward_model"),
        ("gsm8k/test.jsonl", "answer"),
        ("math/math500.jsonl", "answer"),
        ("tasks/svamp.jsonl", "Answer"),
        ("tasks/mmlu_stem.jsonl", "answer"),
        ("tasks/countdown.parquet", "reward_model"),
        ("verifier/qwen_math_cot_100.jsonl", "gt"),
    ],
)
def test_every_answer_is_itself(public_data, name, column):
    path = public_data / name
    table = pq.read_table(path, columns=[column]).to_pylist() if path.suffix == ".parquet" else rows(path)
    read = raw_answer if "countdown" in name else read_answer  # its answers are structs
    assert table and unmatched({read(row[column]) for row in table}) == []


def test_gsm8ks_solutions_give_their_own_answers(public_data):
    solutions = [one["answer"] for one in rows(public_data / "gsm8k/test.jsonl")]
    assert len(solutions) == 1319 and all(is_correct(solution, read_answer(solution)) for solution in solutions)


@pytest.mark.heavy
def test_mmlus_options_pick_their_own_letters(public_data):
    misjudged = []
    for row in rows(public_data / "tasks/mmlu_stem.jsonl"):
        options, letter = row["choices"], ascii_uppercase[row["answer"]]
        for option in options:
            alone = [] if option.strip("(). ").upper() in list("ABCD") else [option]  # that would be a letter
            for said in (f"({letter}) {option}", *alone):
                if is_correct(f"\\boxed{{{said}}}", letter, choices=options) != (option == options[row["answer"]]):
                    misjudged.append((said, letter, options))
    assert misjudged == []
