"""An answer must be finished, and have the order and form that its question asks for. Verdicts are model-labelled."""

import random

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support.ranks import rows

from megatron_dgpo import is_correct
from megatron_dgpo.commands.demo.build import write_task
from megatron_dgpo.data.values import read_answer

DAPO = "Solve the following math problem step by step. The last line should be of the form Answer: $Answer.\n\n"
MATRIX = r"\begin{pmatrix} %s \end{pmatrix}"

# Each case is (question, expected answer, right answers, wrong answers).
NUMBERS = [
    (
        "",
        "9",
        ["9.0", "18/2", "9e0", "(9)", "+9", "4+5=9", "x = 4+5 = 9"],
        ["4+3+2+0", "3^2", r"\sqrt{81}", "9+0", "|-9|"],
    ),
    (
        "",
        "9",
        [],
        ["x = 4+5", "4+5 = 5+4", "It is 4+5.", "4+5 or 5+4", "(B) 4+5", "9 \\cdot 1", "-(-9)", r"\frac{4+14}{2}"],
    ),
    ("", "391", [], [r"17 \times 23", "17*23", "17(23)", r"17 \cdot 23 \text{ cm}"]),
    (
        "",
        "-1/2",
        [r"\frac{-1}{2}", r"\frac{1}{-2}", "-(1/2)", r"-\cfrac{1}{2}", "-.5", r"-50\%"],
        ["-2^{-1}", r"\cos(2\pi/3)"],
    ),
    ("", "1500", [r"1.5 \times 10^{3}", "1.5E3", "1,500", "1 500"], [r"15 \times 100", r"10^3 + 500"]),
    ("", "(1, 2)", ["(1.0, 4/2)"], ["(3-2, 2)", "(0, 1) + (1, 1)"]),
    ("", "x < 3", [r"(-\infty, 3)"], ["2x < 6", "x + 1 < 4", "x < 1 + 2"]),
    ("", "[2, 3]", [], [r"[1, 3] \cap [2, 4]"]),
    ("What is 84 divided by 7?", "12", ["12", "84/7 = 12"], ["84/7", r"\frac{840}{70}", r"84 \div 7"]),
    ("What is 10^5?", "100000", ["100,000"], ["10^5"]),
    ("Reduce 6/8.", "3/4", [r"\frac34"], ["6/8", "12/16"]),
    ("Two dice are thrown. What is the chance of a 7?", "1/6", ["6/36"], []),
    ("Convert 3/4 to a decimal.", "0.75", [".750"], ["3/4", r"\frac{6}{8}", r"75\%"]),
    ("Write 0.75 as a fraction.", r"\frac{3}{4}", ["3/4"], ["0.75"]),
    ("Write 0.35 as a percent.", r"35\%", ["35", "35 percent"], ["0.35", "7/20"]),
    ("Write 7/2 as a mixed number.", r"3\frac{1}{2}", ["3 1/2"], ["7/2", "3.5"]),
    ("Write 4500 in scientific notation.", r"4.5 \times 10^3", ["4.5e3"], ["4500", r"45 \times 10^2"]),
    (r"Write $4.5 \times 10^3$ in standard notation.", "4500", ["4,500"], [r"4.5 \times 10^3"]),
    ("A coin lands heads with chance 1/2. Of 2 tosses, how likely is one head?", "0.5", ["1/2", r"50\%"], []),
    ("What percent of 200 is 1?", "0.5", [r"0.5\%"], [r"50\%"]),
    ("Simplify the ratio 4:6.", "2:3", ["2 : 3"], ["4:6", "8:12"]),
    ("Write 3 in binary, with three bits.", "011", ["011"], ["11"]),
    ("Solve for $x$: $7x = y$, where $y = 84$.", "12", ["x = 12"], ["y = 12"]),
    ("What is half of 18?", "9", [], ["18/2"]),
    ("1. Evaluate $10^3$. Show 2 steps.", "1000", [r"1 \times 10^3"], ["10^3"]),
    ("Question 4: Write $0.75$ as a ratio.", "3/4", [], ["0.75"]),
    ("Give your answer as a fraction or decimal.", r"\frac14", ["0.25", "\u00bc"], []),
    (r"Heads has the chance $\frac12$. What is that of tails?", "0.5", [r"\frac12"], []),
    ("How many minutes are in 2 hours?", "120", ["120 minutes", "120 minutes a day"], ["120 hours", "2 hours"]),
    ("Convert 7 mi to yards.", "12320 yd", ["12320"], ["7 mi"]),
    ("Round 5 to the nearest integer.", "5", ["It is still 5."], ["Round 5 to the nearest integer."]),
]
FORMULAS = [
    ("", "7-3k", ["-3k+7", "-(3k-7)"], ["-8-3(k-5)", "-8-3k+15", "7-k-2k"]),
    ("", r"\frac{2}{y+3}", [r"\frac{2}{3+y}", "2(y+3)^{-1}"], [r"\frac{2y-6}{y^2-9}", r"\frac{4}{2y+6}"]),
    ("", "x^2+5x+6", ["(x+2)(x+3)", "6+5x+x^2"], ["x(x+3)+2(x+3)", "x^2+2x+3x+6", r"x \cdot x+5x+6"]),
    ("", "x^2-2x+3", ["(x-1)^2+2"], []),
    ("", "x^3+x^2+x+1", [], [r"\frac{x^4-1}{x-1}"]),
    ("", "8x^6", [], ["(2x^2)^3", r"2x^2 \cdot 4x^4", "2^3x^6", r"\frac{16x^7}{2x}"]),
    ("", r"x+\frac12", [r"\frac{2x+1}{2}", "x+0.5", r"\frac12(2x+1)"], [r"\frac{4x+2}{4}"]),
    ("", r"\frac{\sqrt2}{2}", [r"\frac{1}{\sqrt2}", r"\sqrt{1/2}", r"\frac12\sqrt2", "2^{-1/2}"], [r"\sin(\pi/4)"]),
    ("", r"\frac{1}{\sqrt3-1}", [r"\frac{\sqrt3+1}{2}", r"\frac12+\frac{\sqrt3}{2}"], []),
    ("", r"\frac{\sqrt3+1}{2}", [r"\frac{1}{\sqrt3-1}"], []),
    ("", r"\frac{1}{\sqrt{x+1}}", [r"\frac{\sqrt{x+1}}{x+1}", "(x+1)^{-1/2}"], []),
    ("", "x^{3/2}", [r"x\sqrt{x}"], []),
    ("", r"2\sqrt3", [r"\sqrt{12}", r"\frac{6}{\sqrt3}"], [r"\sqrt3+\sqrt3", r"\sqrt2\sqrt6", r"\sqrt{2 \cdot 6}"]),
    ("", r"7+4\sqrt3", [r"4\sqrt3+7"], [r"(2+\sqrt3)^2"]),
    ("", "5+5i", ["5(1+i)", "5i+5"], ["(1+2i)(3-i)", r"\frac{10}{1-i}"]),
    ("", "-i", [], ["i^3"]),
    ("", r"\frac{\pi}{6}", [r"\frac16\pi", "pi/6"], [r"\arcsin(1/2)", r"\frac{\pi}{2}-\frac{\pi}{3}"]),
    ("", "6x", [], [r"\frac{d}{dx}3x^2", r"\int 6 dx", r"\binom{4}{2}x", "3!x", r"\sqrt{36}x"]),
    ("", "2^{10}", ["1024"], ["2^9+2^9"]),
    ("", r"\frac{n(n+1)}{2}", [r"\frac{n^2+n}{2}", r"\frac12n^2+\frac12n"], [r"\sum_{k=1}^n k"]),
    ("", r"\frac{2x+1}{x(x+1)}", [r"\frac1x+\frac{1}{x+1}", r"\frac{2x+1}{x^2+x}"], []),
    ("", "y = 2x+3", ["y-5 = 2(x-1)", "2x-y+3 = 0"], ["y = x+x+3"]),
    ("", MATRIX % "2 & 4", [MATRIX % "2.0 & 4"], [MATRIX % "1+1 & 4", f"{MATRIX}+{MATRIX}" % ("1 & 2", "1 & 2")]),
    ("Factor $x^2-1$.", "(x-1)(x+1)", ["(x+1)(x-1)", "-(1-x)(1+x)"], ["x^2-1", "-1+x^2"]),
    ("Factor completely: x^4 - 1", "(x-1)(x+1)(x^2+1)", [], ["(x^2-1)(x^2+1)"]),
    ("Factorise 2x^2 + 4x + 2.", "2(x+1)^2", ["2(x+1)(x+1)"], ["(2x+2)(x+1)", "2(x^2+2x+1)"]),
    (
        "Find the prime factorization of 84.",
        r"2^2 \times 3 \times 7",
        [r"7 \cdot 3 \cdot 2 \cdot 2"],
        ["84", r"4 \cdot 21"],
    ),
    ("Give the prime factorization of 21.", r"3 \times 7", [r"7 \times 3"], ["21"]),
    ("Expand $(x+1)^3$.", "x^3+3x^2+3x+1", ["1+3x+3x^2+x^3"], ["(x+1)^3", "(x+1)(x^2+2x+1)"]),
    ("Multiply 3(x+2).", "3x+6", ["6+3x"], ["3(x+2)", "3(2+x)"]),
    ("Développez $(x+2)(x+3)$.", "x^2+5x+6", [], ["(x+2)(x+3)", r"1 \cdot (3+x)(2+x)"]),
    ("Simplify 4x + 2x + 12.", "6x+12", ["6(x+2)"], ["4x+2x+12"]),
    (r"Simplify $\sqrt{72}$.", r"6\sqrt2", [r"\sqrt2 \cdot 6"], [r"\sqrt{72}", r"2\sqrt{18}"]),
    (r"Rationalize $\frac{1}{\sqrt2}$.", r"\frac{\sqrt2}{2}", [r"\frac12\sqrt2"], [r"\frac{1}{\sqrt2}", r"\sqrt{1/2}"]),
    (r"Divide: $\frac{3+i}{1-2i}$", r"\frac15+\frac75i", [r"\frac{1+7i}{5}"], [r"\frac{3+i}{1-2i}"]),
    (
        r"Subtract: $\frac{1}{x-1}-\frac{1}{x+1}$",
        r"\frac{2}{(x-1)(x+1)}",
        [r"\frac{2}{x^2-1}"],
        [r"\frac1{x-1}-\frac1{x+1}"],
    ),
    (r"Write $\ln x+\ln y$ as one logarithm.", r"\ln(xy)", [r"\ln(yx)"], [r"\ln y+\ln x"]),
    ("Use positive exponents: $x^{-2}y$", r"\frac{y}{x^2}", ["y/x^2"], ["yx^{-2}"]),
    ("Find the inverse of $f(x) = 2x$.", r"\frac12x", ["x/2"], []),
    ("Solve $2x-y+3=0$ for y.", "y = 2x+3", ["3+2x = y", "2x+3"], ["2x-y+3=0", "y-2x=3"]),
    ("Give the line in slope-intercept form.", "y = 2x+3", ["y = 3+2x"], ["2x-y = -3"]),
    (DAPO + "Find the line through (0, 3) and (1, 5).", "y = 2x+3", ["2x-y = -3"], []),
    (r"Compute $2%s$." % (MATRIX % "1 & 3"), MATRIX % "2 & 6", [], ["2" + MATRIX % "1 & 3"]),
    ("", r"\frac{\sqrt6}{3}", [r"\frac{\sqrt2}{\sqrt3}"], []),
    ("", r"\log_2 5", [r"\frac{\ln 5}{\ln 2}", r"\frac{\log 5}{\log 2}"], []),
    ("", r"2\pi\sqrt{\frac{L}{g}}", [r"\frac{2\pi\sqrt{L}}{\sqrt{g}}"], []),
    ("", "|x|", [], ["x"]),
    ("What is the square root of 50?", r"5\sqrt2", [], [r"\sqrt{50}"]),
    ("For these exercises, factor the polynomial: $x^4-1$", "(x-1)(x+1)(x^2+1)", [], ["(x^2-1)(x^2+1)"]),
    ("Complete the square: $x^2+6x+5$", "(x+3)^2-4", ["-4+(x+3)^2"], ["(x+1)(x+5)", "x^2+6x+5"]),
    ("X has a binomial distribution. Find its variance.", "np-np^2", ["np(1-p)"], []),
    (r"If $\sin x = \frac{1}{\sqrt2}$, find $\cos x$.", r"\frac{\sqrt2}{2}", [r"\frac{1}{\sqrt2}"], []),
    (r"Write in interval notation: $x \neq 5$", r"(-\infty, 5) \cup (5, \infty)", [], [r"x \neq 5"]),
]
ORDER = [
    ("", "1, 2, 3", ["1,2,3", "1, 2 and 3"], ["3, 2, 1"]),
    ("", r"\{1, 2\}", ["2, 1", r"\{2, 1\}"], ["1"]),
    ("Sort 3, 1 and 2 in ascending order.", "1, 2, 3", ["1, 2, 3"], ["3, 2, 1", "3, 2 and 1", r"\{3, 2, 1\}"]),
    ("Find all roots of (x-1)(x-2), separated by commas.", "1, 2", ["2, 1", "x=2 or x=1"], ["1", "1, 2, 2"]),
    ("Find all roots, from least to greatest.", "1, 2", [], ["2, 1"]),
    ("List the primes below 5, in any order.", "2, 3", ["3, 2"], []),
    ("In order to win, find all values of $k$.", "2, 3", ["3, 2"], []),
    ("Solve $x^2 = 3x - 2$.", "1, 2", ["2, 1"], []),
    ("Solve for x: x^2 = 3x - 2", "1, 2", ["2, 1"], []),
    ("Solve the system $x+y=3$, $y-x=1$.", "1, 2", [], ["2, 1"]),
    ("Find the values of $a$ and $b$.", "1, 2", [], ["2, 1"]),
    (DAPO + "If $a_n = n$, what are its terms up to 3?", "1, 2, 3", [], ["3, 2, 1"]),
    ("Which of the following are prime?", "A, C", ["C, A"], ["A"]),
    (DAPO + "Reflect (1, 2) and then (2, 1) in y = x.", "(2, 1), (1, 2)", [], ["(1, 2), (2, 1)"]),
    ("Spell the word backwards.", "t, a, c", [], ["c, a, t"]),
    ("Reverse the numbers 1, 2, 3.", "3, 2, 1", [], ["1, 2, 3"]),
    ("Find the sum and the product of the roots of $x^2-5x+6$.", "5, 6", [], ["6, 5"]),
    ("Solve x+y=5 and x-y=1.", "3, 2", [], ["2, 3"]),
    ("Find $x$ if $x^2 = 4$.", "-2, 2", [r"\pm 2", "2, -2"], []),
    ("Find the roots of the second-order equation. The order in which you list them is free.", "1, 2", ["2, 1"], []),
    ("Solve the system $xy=2$, $x+y=3$.", "(1, 2), (2, 1)", ["(2, 1), (1, 2)"], []),
]
NOTATION = [
    ("", r"\frac{r}{R}", [], [r"\frac{R}{r}", "1"]),
    ("", r"\pi(R^2-r^2)", [r"\pi R^2-\pi r^2"], ["0", r"\pi(r^2-R^2)"]),
    ("", r"\frac{mv}{M+m}", [r"\frac{vm}{m+M}"], [r"\frac{Mv}{M+m}"]),
    *(("", one, [], [one.swapcase()]) for one in ("R", "r", "R-r", "2r", "mgh", "v_A", "V = IR", "x < A", "I^2")),
    ("", r"\omega t", [r"t\omega"], [r"\Omega t"]),
    ("", "Paris", ["PARIS"], []),
    ("A square has side $a$ and area $A$. Which is larger?", "A", [], ["a"]),
    (r"Find $\int 2x\,dx$.", "x^2+C", ["x^2+c"], ["x^2"]),
    ("", "2xy", ["2yx", "2 y x", r"y \cdot 2x"], ["2xY", "2x"]),
    ("A mass $m$ rises by $h$ against $g$.", "mgh", ["hmg"], ["Mgh"]),
    (
        "",
        r"7 \times 12",
        [r"7\times12", "7 by 12", "7x12", "7 ft \u00d7 12 ft"],
        [r"6 \times 14", "84", r"12 \times 7"],
    ),
    ("", r"2\text{ ft}\times9\text{ ft}", ["2 ft x 9 ft"], [r"3\text{ ft}\times6\text{ ft}", "2 m x 9 m", "18"]),
    ("", "2 \u00d7 3 \u00d7 4", [], ["24", "6 \u00d7 4"]),
    ("", r"\$5", ["5", "5 dollars", "$5", "5 USD"], ["€5", "£5", "5 euros", "¥5", "5 yen", "5€"]),
    ("", "€5", ["5", "5 euros", "5 EUR"], [r"\$5", "$5", "5 dollars", "5 pounds", "₹5", "5 francs"]),
    ("", "£5 million", ["5 million"], [r"\$5 million"]),
    ("", "5 yen", ["¥5"], ["5 yuan"]),
    ("", "3 cats", ["3", "3 cat", "3 black cats"], ["3 dogs", "3 kg"]),
    ("", r"5 \text{ km}", ["5", "5000 m"], ["5 m"]),
    ("", "1000000", ["1 000 000", "1\u202f000\u202f000", r"1\ 000\ 000"], ["1 000", "10 00 000"]),
    ("", "1 000 000", ["1000000", "1,000,000"], ["1"]),
    ("", r"\emptyset", [r"\varnothing", "∅", r"\{\}"], ["0", r"\{0\}", r"\{\emptyset\}"]),
    ("", "1000000", ["1 \u00d7 10\u2076"], []),
    ("Multiply x by y.", "xy", ["yx"], []),
    ("Given a map, name the capital of France.", "Paris", [], ["Pairs"]),
]
KINDS = {"numbers": NUMBERS, "formulas": FORMULAS, "order": ORDER, "notation": NOTATION}


@pytest.mark.parametrize("cases", KINDS.values(), ids=list(KINDS))
def test_verdicts_with_the_answer_as_typed_and_as_read_from_a_file(cases):
    misjudged = [
        f"{said!r} for {expected!r} should be {group is right} after {question!r}"
        for question, answer, right, wrong in cases
        for expected in {answer, answer if answer == "011" else read_answer(answer)}
        for group in (right, wrong)
        for said in group
        if is_correct(f"So \\boxed{{{said}}}.", expected, question=question) is not (group is right)
    ]
    assert not misjudged, "\n".join(misjudged)


def test_a_box_that_the_text_sets_equal_to_something_else_does_not_give_the_unknown():
    question = "If $7x = 84$, find $x$."
    assert is_correct(r"So $x = 84/7 = \boxed{12}$.", "12", question=question)
    assert not is_correct(r"So $7x = \boxed{12}$.", "12", question=question)


@pytest.mark.parametrize("frame", ["<answer>%s</answer>", "Answer: %s", "So \\boxed{%s}.", "#### %s"])
def test_a_row_of_brackets_is_right_for_itself_alone(frame):
    rng = random.Random(0)
    drawn = {" ".join(rng.choices(")]}>{", k=rng.randint(1, 4))) for _ in range(200)}
    for row in sorted(drawn - {">"}):
        answer = read_answer(row)
        assert is_correct(frame % row, answer), row
        others = [f"{row} }}", f"{row} )", f"}} {row}", row[2:], row[:-2]]
        assert not any(is_correct(frame % other, answer) for other in others), row


def test_copying_the_question_scores_nothing_on_the_demo(tmp_path):
    write_task(tmp_path)
    problems = rows(tmp_path / "heldout.jsonl")
    assert len(problems) == 100
    for row in problems:
        question, answer = row["prompt"], row["answer"]
        assert is_correct(f"Answer: {answer}", answer, question=question)
        for copy in (question, question.rstrip("="), question + question.rstrip("=")):
            assert not is_correct(f"Answer: {copy}", answer, question=question)
            assert not is_correct(f"Answer: {copy}", answer)


def test_an_unmatched_brace_may_be_escaped_as_latex_needs():
    assert is_correct(r"\boxed{] \} )}", "] } )")


numbers = st.integers(2, 99).map(lambda n: (str(n), n))
OPERATIONS = {"+": int.__add__, "-": int.__sub__, r"\times": int.__mul__, r"\cdot": int.__mul__, "*": int.__mul__}


@st.composite
def calculations(draw, parts):
    (left, a), (right, b), sign = draw(parts), draw(parts), draw(st.sampled_from(list(OPERATIONS)))
    left, right = (text if text.isdigit() else f"({text})" for text in (left, right))
    return draw(
        st.sampled_from(
            [
                (f"{left} {sign} {right}", OPERATIONS[sign](a, b)),
                (rf"\sqrt{{{a * a}}}", abs(a)),
                (rf"\frac{{{left} + {a}}}{{2}}", a),
                (f"{left}^2", a * a) if a != 10 else ("3!", 6),
            ]
        )
    )


@settings(max_examples=100, derandomize=True, deadline=None)
@given(calculations(st.recursive(numbers, calculations, max_leaves=3)))
def test_an_unevaluated_expression_is_never_right_for_its_value(calculation):
    text, value = calculation
    assume(value not in (0, 1, -1))
    assert is_correct(f"Answer: {value}", str(value))
    for frame in ("%s", r"(%s) x", r"(%s) \pi", "(1, %s)"):
        answer = frame.replace("(%s) ", "%s") % value
        assert not is_correct(f"\\boxed{{{frame % text}}}", answer), (frame % text, answer)


FRAMES = (r"\frac{%s}{%s + %s}", "%s^2 - %s %s", r"\sqrt{%s + 2%s - %s}", "3%s/%s + %s", r"2\pi %s %s^2 %s")


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.sampled_from(FRAMES), st.permutations("abeimrtvxABEIMRTVX"), st.integers(0, 2))
def test_swapping_the_case_of_a_letter_changes_the_verdict(frame, letters, at):
    letters = letters[:3]
    swapped = [one.swapcase() if n == at else one for n, one in enumerate(letters)]
    answer = frame % tuple(letters)
    assert is_correct(f"\\boxed{{({answer})}}", answer)
    assert not is_correct(f"\\boxed{{({frame % tuple(swapped)})}}", answer)
    assert not is_correct(f"\\boxed{{{frame % tuple(swapped)}}}", answer)
