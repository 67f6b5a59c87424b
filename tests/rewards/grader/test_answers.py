"""Finding and checking answers."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.ranks import rows

from megatron_dgpo import is_correct
from megatron_dgpo.config.schema import DataConfig
from megatron_dgpo.data.problems import read_problems
from megatron_dgpo.rewards.grader.answers import quick_verdict

RIGHT = [
    ("so\nAnswer: 25", "025"),
    ("**Answer:** $1,000.0$.", "1000"),
    ("**Answer**:\n\n-7", "-7"),
    ("### Final Answer: `12`", "12"),
    ("\\textbf{Answer:}\n\\[\n12\n\\]", "12"),
    ("Answer\uff1a\uff11\uff12\u3002", "12"),
    (r"Answer: \boxed{\dfrac{1}{2}}", "0.5"),
    ("Answer: x = 5", "5"),
    ("Answer: 18 eggs", "18"),
    (r"\boxed{336}", r"336^\circ"),
    (r"\boxed{5 \text{ cm}^2}", "5"),
    (r"\boxed{10\,000}", "10000"),
    (r"\boxed{4}, that is \boxed{4}", "4"),
    (r"not \boxed{3} but \boxed{4}", "4"),
    ("Answer: 3\nNo.\nAnswer: 4", "4"),
    (r"\boxed{\text{East}}", "east"),
    (r"\boxed{1 + x}", "x+1"),
    (r"\boxed{\sqrt{8}}", r"2\sqrt{2}"),
    (r"\boxed{1024}", "2^{10}"),
    (r"\boxed{\left( 3, \frac{\pi}{2} \right)}", r"(3,\pi/2)"),
    (r"\boxed{\{2, 1\}}", r"\{1,2\}"),
    (r"\boxed{2} and \boxed{1}", "1, 2"),
    (r"\boxed{50\%}", "50"),
    ("Answer: 12.5%", "0.125"),
    (r"\boxed{1.5\times10^3}", "1500"),
    (r"\boxed{1.414214}", r"\sqrt{2}"),
    (r"\boxed{1+xyz}", "xyz+1"),
    (r"\boxed{36\pi \text{ square units}}", r"36\pi"),
    (r"\boxed{\mathbf{\frac{1}{2}}}", r"\frac12"),
    (r"\boxed{x=1 \text{ or } x=-2}", "-2,1"),
    (r"$x=\boxed{2}$ and $x=\boxed{1}$", "1,2"),
    (r"\boxed{11111100}", r"11,\! 111,\! 100"),
    ("Answer: 2\u221a3", r"2\sqrt{3}"),
    *(
        (response, "42")
        for response in (
            "\\boxed{42}\n\n**Answer:** The sum of all values is 42.",
            "\\boxed{42}\n\nLet me verify the answer: 6*7 = 42, correct.",
            "\\boxed{42}\nAnswer:",
            "\\boxed{41}\nSo the final answer: 42",
            r"\boxed{\text{Answer: } 42}",
            r"\textbf{Answer: 42}",
            r"Answer: \angle ABC = 42^\circ",
            "Answer: 40 + 2 = 42",
            r"so $\boxed 42$.",
            "\u7b54\u6848\uff1a42\u4e2a",
            "**Answer: 42** \u2705",
            "Final Answer: The final answer is $42$. I hope it is correct.",
            "Answer: 42 dollars a day",
        )
    ),
]
WRONG = [
    ("Answer: 3\nNo.\nAnswer: 4", "3"),
    ("It is 4", "4"),
    (r"\boxed{4", "4"),
    ("Answer:", ""),
    ("Answer: 1/0", "1"),
    ("Answer: 2 million", "2"),
    ("Answer: 2 pi", "2"),
    ("Answer: 2x", "2"),
    ("Answer: 5!", "5"),
    ("Answer: not 4", "4"),
    ("Answer: 4 or more", "4"),
    ("Answer: -4", "4"),
    ("Answer: 0.3333", "1/3"),
    ("Answer: 2**3", "23"),
    ("Answer: 18446744073709551617", "18446744073709551616"),
    ("Answer: " + "9" * 5000, "9"),
    ("Answer: seat", "east"),
    (r"\boxed{(2,1)}", "(1,2)"),
    ("Answer: 1, 200", "1200"),
    ("Answer: >4", "4"),
    ("Answer: 2+1=4", "4"),
    ("Answer: it is negative 4", "4"),
    ("Answer: 4\u4e07", "4"),
    (r"\boxed{3t}", "3"),
    (r"\boxed{x+2m}", "x+2"),
    (r"\boxed{\frac{1}{2^{99}}}", r"\frac{1}{2^{98}}"),
    (r"\boxed{52_9}", "52_8"),
    *(("Answer: 3 4", answer) for answer in ("3", "4", "34", "12", "7")),
    *(
        (listing, answer)
        for answer in "34"
        for listing in (
            "Answer: 3 or 4",
            "Answer: 3, 4",
            "Answer: 3; 4",
            "Answer: 3 and 4",
            "Answer: $3$, $4$",
            "Answer: 3 (4)",
            "Answer: 3 = 4",
            "Answer: 3}{4",
            r"Answer: \pm 3, 4",
            r"\boxed{3 \text{ or } 4}",
            r"$\boxed{3}$ or $\boxed{4}$",
            r"\boxed{3}\boxed{4}",
            r"Answer: 3 or \boxed{4}",
            r"\boxed{3} or 4",
            r"\boxed{3} \text{ or maybe } 4",
            r"$x=\boxed{3}$ OR $x=\boxed{4}$",
            "\\[\\boxed{3}\\]\nor\n\\[\\boxed{4}\\]",
            "\\boxed{3} \u6216 \\boxed{4}",
            r"Answer: 3, 5, \boxed{4}",
            "Answer: 3 or Answer: 4",
            "Answer: 3\nor 4",
            "Answer:\n* 3\n* 4",
        )
    ),
]


@pytest.mark.parametrize(("response", "answer"), RIGHT)
def test_right(response, answer):
    assert is_correct(response, answer) is True


@pytest.mark.parametrize(("response", "answer"), WRONG, ids=lambda text: text[:30])
def test_wrong(response, answer):
    assert is_correct(response, answer) is False


@pytest.mark.parametrize(
    ("response", "answer", "verdict"),
    [
        ("Answer: $1,000$", "1000", True),
        (r"answer : x = \boxed{\frac12} square units", r"\frac{1}{2}", True),
        (r"Answer: 30^\circ", "30", True),
        (r"\boxed{25}", "25", False),
        ("**Answer:** 25", "25", False),
        ("Answer: 25.", "25", False),
        ("Answer: 025", "25", False),
        ("Answer: 25\n" + "." * 300, "25", False),
    ],
    ids=lambda value: str(value)[:30],
)
def test_strict_mode_has_dapos_quirks(response, answer, verdict):
    assert is_correct(response, answer, strict=True) is verdict


def test_agreement_with_the_labels_of_qwens_grader(public_data, record_property):
    graded = [
        (row["idx"], is_correct(response, row["gt"], question=row["question"]), label)
        for row in rows(public_data / "verifier/qwen_math_cot_100.jsonl")
        for response, label in zip(row["code"], row["score"], strict=True)
    ]
    differing = [one for one in graded if one[1] != one[2]]
    record_property("differing", differing)
    assert len(graded) == 800 and len(differing) <= 8


def test_every_dapo_answer_is_itself_and_not_its_neighbour(public_data):
    answers = {one.answer for one in read_problems([public_data / "dapo/dapo-math-17k.parquet"], DataConfig()).problems}
    for strict in (False, True):
        assert all(is_correct(f"Answer: {answer}", answer, strict=strict) for answer in answers)
        assert not any(is_correct(f"Answer: {int(a) + shift}", a, strict=strict) for a in answers for shift in (1, -1))


def test_from_a_thread_a_power_tower_times_out_and_the_next_answer_still_scores(monkeypatch):
    assert is_correct(r"\boxed{4}", "2^2")
    monkeypatch.setattr("megatron_dgpo.rewards.grader.answers.SYMBOLIC_SECONDS", 1.5)
    with ThreadPoolExecutor(1) as thread:
        verdicts = thread.map(is_correct, [r"\boxed{9^{9^{9^{9}}}}", r"\boxed{8}"], ["2^2", "2^3"])
        assert list(verdicts) == [False, True]


def test_text_is_never_run(tmp_path):
    code = f"__import__('os').mkdir('{tmp_path}/ran')"
    for text in (code, rf"\text{{{code}}}", rf"\{{1, \text{{{code}}}\}}", f"1 + {code}"):
        assert not is_correct(rf"\boxed{{{text}}}", "x + 1")
    assert not (tmp_path / "ran").exists()


PIECES = [
    "Answer:",
    "\\boxed{",
    "}",
    "{",
    "\\frac{",
    "\\text{",
    "/",
    "0",
    "9",
    ",",
    ".",
    "-",
    "\n",
    " ",
    "*",
    "$",
    "or",
    "e",
]
texts = st.lists(st.sampled_from(PIECES) | st.text(st.characters(), max_size=4), max_size=30).map("".join)


@given(texts, texts, st.booleans())
def test_no_text_raises_and_a_last_answer_line_decides(text, answer, strict):
    assert quick_verdict(text, answer, strict) is not None
    assert quick_verdict(text + "\nso.\nAnswer: 7", "7", False) is True


def _steps(text):
    """Calls and lines that Python runs. A regular expression is one step; benchmarks/grading.py times those."""
    count = [0]

    def trace(*_):
        count[0] += 1
        return trace

    sys.settrace(trace)
    try:
        quick_verdict(text, "7", False)
    finally:
        sys.settrace(None)
    return count[0]


@given(st.lists(st.sampled_from(PIECES), min_size=1, max_size=4).map("".join))
def test_the_work_grows_no_faster_than_the_text(unit):
    short, long = (unit * (size // len(unit)) + "}" for size in (5_000, 500_000))
    assert _steps(long) <= 100 * _steps(short) + 1000
