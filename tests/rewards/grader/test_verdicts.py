"""The built-in grader's verdicts, kind by kind. All expected values, here and in verdicts.jsonl, are model-labelled."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.ranks import rows

from megatron_dgpo import is_correct
from megatron_dgpo.data.values import read_answer
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards.built_in import final_answer
from megatron_dgpo.rewards.grader.answers import quick_verdict


def judged(answer, right=(), wrong=(), **options):
    """Whole responses."""
    return [(one, answer, options, group is right) for group in (right, wrong) for one in group]


def boxed(answer, right=(), wrong=(), **options):
    """Each in a box, and on an answer line."""
    right, wrong = ([form % one for one in group for form in ("\\boxed{%s}", "Answer: %s")] for group in (right, wrong))
    return judged(answer, right, wrong, **options)


THINKING = [
    *judged(
        "12",
        right=[
            "<think>\n\n</think>\n\nAnswer: 12",
            r"<think>\boxed{1}</think> so <think>\boxed{2}</think> \boxed{12}",
            r"it is 11 or</think>\boxed{12}",
            r"<think>\boxed{11}</think>\boxed{12}",
            r"<thinking>hm</thinking><answer>12</answer>",
        ],
        wrong=[
            "<think>Answer: 12",
            "<think>\n#### 12",
            "<think><answer>12</answer>",
            r"<THINK>\boxed{12}",
            r"<thinking>\boxed{12}",
            r"<think>\boxed{12}</think>",
            r"<think>\boxed{12}</thi",
            r"<think>a</think> \boxed{12} <think>or is it",
            r"<think>a</think> <think>\boxed{12}",
            r"<think>a</think> \boxed{12} <think>b</think> Done.",
            r"a</think> \boxed{12}</think>",
        ],
    ),
    *judged("12", [r"\boxed{11}</think>\boxed{12}", "<think>a</think>Answer: 12"], [r"\boxed{12}"], thinking=True),
]
RESTATED = [
    *judged(
        "9",
        right=[
            r"So $2x + 1 = 19$, or $x=\boxed{9}.$",
            r"So $2x = 18$ or $x=\boxed{9}$",
            r"So $2x = 18$, or $\boxed{x = 9}$",
            r"So $2x = 18$, or $\boxed{9}$",
            r"So $x = 18/2$, or $x = \boxed{9}$",
            r"So $x = 18 - x$, or $x = \boxed{9}$",
            r"So $x - 4 = 5$, or equivalently $x = \boxed{9}$",
            r"So $r^2 = 81$, or $r = \boxed{9}$.",
            "\\[4x = 36,\\]\nor\n\\[x = \\boxed{9}.\\]",
            r"\[4x = 36 \quad \text{or} \quad x = \boxed{9}\]",
            r"It is $3^2$, or $\boxed{9}$.",
            r"It is $\binom{9}{1}$ or $\boxed{9}$.",
            r"It is 1 less than 10, or $\boxed{9}$.",
            r"It is $25\%$ of $36$, or $\boxed{9}$.",
            r"It is $10 - 1$, or $\boxed{9}$.",
            r"That is $27$ feet, or $\boxed{9}$ yards.",
            r"That is 3 boxes, or \boxed{9} eggs.",
            r"That is \$0.09, or \boxed{9} cents.",
            r"That is $0.09$, or $\boxed{9}\%$.",
            r"That is $8.97$, or about $\boxed{9}$.",
            r"That is $1001_2$, or $\boxed{9}$.",
            r"The area is $s^2$, or $\boxed{9}$.",
            r"The multiples of 3 or 5 number $\boxed{9}$.",
            r"$N(2 \text{ or } 3) = \boxed{9}$",
            r"So $x = 9$ or $x = -9$. As it is positive, $x = \boxed{9}$.",
            "Either 3 or 4.\n\n\\boxed{9}",
            r"\boxed{9} hours, or 540 minutes.",
            r"\boxed{540} minutes, or \boxed{9} hours.",
            r"\boxed{9} (or $3^2$).",
            r"\boxed{9} boys or girls came.",
            r"\boxed{9}, or nine.",
            r"\boxed{18/2}, or \boxed{9}",
            r"\boxed{8}. Or wait, that is wrong: \boxed{9}",
        ],
        wrong=[
            r"It is 8, or $\boxed{9}$.",
            r"So $x = 8$, or $x = \boxed{9}$.",
            r"So $x = 8$ or $\boxed{x = 9}$.",
            r"So $x = 8$ or $\boxed{9}$.",
            r"x is 8 or x = \boxed{9}",
            r"It is $2^3$, or $\boxed{9}$.",
            r"It is $\pi$ or $\boxed{9}$.",
            r"It is $\frac{1}{2}$, or $\boxed{9}$.",
            r"It is 7, 8, or \boxed{9}.",
            r"It is 8 or 9 or \boxed{9}.",
            r"It is 8 apples or \boxed{9} apples.",
            r"It is 8 apples, or \boxed{9}.",
            r"It is 8 meters, or \boxed{9}.",
            r"It is eight or \boxed{9}",
            "\\boxed{9}\n\nor\n\n8",
            "- \\boxed{8}\n- \\boxed{9}",
            r"It is 8 cm, or \boxed{9} cm.",
            r"It is 8, or it could be \boxed{9}.",
            r"It is 8, maybe \boxed{9}.",
            r"It is 8 (or \boxed{9}).",
            r"It is 8 or about \boxed{9}.",
            r"Either 8 or else \boxed{9}",
            r"\boxed{9} or 9.0 or 8",
            r"\boxed{9} apples or 8 apples",
            r"\boxed{9} (or 8)",
            r"\boxed{9} or $\sqrt{2}$",
            r"\boxed{9} or $-9$",
            r"\boxed{9} or 9.4",
            r"$x = \boxed{9}$ or $x = 8$",
            r"\boxed{9}, but it could also be 8.",
            r"\boxed{9}. Or maybe 8.",
            r"\boxed{9}. Alternatively, 8.",
            r"Answer: \boxed{9}, 8",
            r"\boxed{8} or it could be \boxed{9}",
            r"\boxed{8}. Alternatively, \boxed{9}",
            r"\boxed{8} if n is even, or \boxed{9}",
            r"\boxed{8} cm or \boxed{9} m",
            r"Answer: 8 or x = \boxed{9}",
            "Answer: 9 or 8",
            "Answer: 9 (or 8)",
            "Answer: 9 or so",
        ],
    ),
    *judged(
        r"\frac{1}{3}",
        right=[r"\boxed{\frac13} or 0.333", r"\boxed{\frac13}, or about 33.3\%", r"\boxed{1/3 \approx 0.33}"],
        wrong=[r"\boxed{0.33} or 1/3", r"\boxed{\frac13} or 0.35", "Answer: 1/3 or 0.33", r"\boxed{1/3 \approx 0.5}"],
    ),
    *judged(
        r"\sqrt2", [r"\boxed{\sqrt{2}} or about 1.41", r"$2/\sqrt2$, or \boxed{\sqrt2}"], [r"\boxed{\sqrt2} or 1.5"]
    ),
    *boxed("1/4", ["25% or 0.25", "1/4 (25%)", "0.25 (or 1/4)"], ["1/4 (20%)", "1/4 or 25"]),
    *judged("x<3", [r"So $2x < 6$, or $\boxed{x < 3}$"], [r"So $x > 5$ or $\boxed{x < 3}$"]),
    *judged("no", [r"Yes or no? \boxed{no}"], [r"yes or \boxed{no}", r"\boxed{no} or yes"]),
    *judged("Saturday", [r"3 days before a Tuesday, or $\boxed{\mbox{Saturday}}$."]),
]
CITIES = ["Rome", "Paris", "New York", "York"]
CHOICES = [
    *boxed(
        "B",
        right=[
            *("B", "b", "(B)", "(b)", "[B]", "B.", "B)", "**B**", r"\text{(B) } 12", r"\mathrm{B}", "B: Paris"),
            *("B - Paris", "B (Paris)", "Choice B", "option (B)", "The correct option is B.", "B is correct"),
            *("(B) 12 C", "(B) -3", "B. A cat", "B. Vitamin C", "B) I and II only", "B, because it is even"),
            *("**B.** Paris", r"\textbf{(B) }\frac{1}{2}", "(B) 3 or 4 times", "(B) f(a)", r"(B) 20^\circ C"),
        ],
        wrong=[
            *("A", "(A) B", "A. B", "AB", "B, C", "B and C", "B or C", "B/C", "B C", "B = C", "B + 1", "not B"),
            *("(B) or (C)", "(B), (C)", "(B)(C)", "B) 12 C) 13", "B. Paris or C. Rome", "B. Paris, C. Rome"),
            *("B. Paris C. Rome", "B (or C)", "B - C", "B. C", "(B) is wrong", "B is not correct", "Option B or C"),
            *("B. Or maybe A", "B) 12, or possibly C", "(b) or (c)", "Berlin", "2B", "x = B = C", "B: 1; D: 2"),
            "B is right, and C is too",
        ],
    ),
    *boxed("A", ["A. A cat", "A) 3 A"], ["A cat", "A lot of them", "A, B, C, D"]),
    *boxed("D", ["(D) Both A and B", "D. None of the above"]),
    *boxed(r"\text{(B)}", ["B", "B. 12"], ["C"]),
    *boxed("(B) 12", ["B", "12", "B. 12"], ["C", "(B) 13"]),
    *judged(
        "B",
        right=[
            r"A is out, so \boxed{B}.",
            "\\boxed{B}\nAnswer: Of the 4 options, B fits.",
            r"\boxed{B}. Or so I think.",
        ],
        wrong=[r"A or \boxed{B}", r"(A), or \boxed{B}", r"\boxed{B} or C", r"\boxed{A}, \boxed{B}", "Answer: B\nor C"],
    ),
    *boxed(
        "B",
        right=["B", "Paris", "paris", "(B) Paris", "B Paris", "Paris (B)", "B. Paris, because it is", "B. It is Paris"],
        wrong=["Rome", "B. Rome", "(B) It is Rome", "A. Paris", "B. Paris or Rome", "Paris, Rome", "B. not Paris", "1"],
        choices=CITIES,
    ),
    *boxed("C", ["New York", "C. New York"], ["York", "C. York"], choices=CITIES),
    *boxed("D", ["York"], ["New York", "D. New York", "D. It is New York"], choices=CITIES),
    *boxed(
        "A",
        ["0.5", r"(A) \frac12", "(A) 2^{-1}"],
        ["2^{-1}", "(A) 0.25", "A. 7", "A. 2^{-2}", "2"],
        choices=["1/2", "1/4", "2"],
    ),
    *boxed("A", ["12 m", r"(A) 12 \text{ m}", "(A) 12"], ["12", "12 cm", "(A) 12 cm"], choices=["12 m", "12 cm"]),
    *boxed("A", ["True, False", "A. True, False"], ["False, True"], choices=["True, False", "False, True"]),
    *boxed("A", ["A", "A. B"], ["B", "O"], choices=["B", "A", "O"]),
    *boxed("A", ["E. coli", "A. E. coli"], ["C. elegans"], choices=["E. coli", "yeast", "C. elegans"]),
    *boxed("B", ["Aa"], ["AA", "B. aa"], choices=["AA", "Aa", "aa"]),
    *boxed("C", ["C. A and B", "A and B"], ["A"], choices=["one", "two", "A and B"]),
]
MARKERS = [
    *judged(
        "12",
        right=[
            *("<answer>\n12\n</answer>", r"<answer>$\boxed{12}$</answer>", "<answer>Answer: 12</answer>"),
            *("<ANSWER> x = 12 </ANSWER>", "<answer>The sum is 12.</answer>", "Answer: <answer>12</answer>"),
            "I use <answer> </answer> tags. So: <answer>12</answer>",
            r"I was to use <answer> tags. \boxed{12}",
            "<answer>11</answer> No, wait. <answer>12</answer>",
            "\\boxed{12}\n<answer>12</answer>",
            "\\boxed{12}\n<answer>3 cats have 12 legs.</answer>",
            *("####12", "3 * 4 = 12 #### 12", "#### $12", "#### 12 legs", "#### 12\n\nI hope this helps!"),
            *("#### Step 1\nAdd.\n#### Answer: 12", "#### 1. Add\n\\boxed{12}", "#### Final Answer\n\\boxed{12}"),
            *("\\boxed{12}\n#### Check\nIt holds.", "\\boxed{12}\n#### 2. Check", "Answer: 12\n#### Notes"),
            "\\boxed{12}\n#### 12",
            "#### 12\nSo 3 cats have 12 legs.",
            "\\boxed{11}\nNo.\n#### 12",
            "\\boxed{12}\n\nAnswer: After 3 days there are 12 left, and 2 are red.",
            "\\boxed{12}\n\n**Answer:** The sum of 5 and 7 is **12**.",
            "\\boxed{12}\n\nAnswer: The two cats cost \\$12 in 2020.",
            "\\boxed{12}\n\nAnswer: 12 is the count when n is 3.",
            "\\boxed{12}\n\nAnswer: The value of $2x$ is $12$.",
            "\\boxed{12}\nAnswer: 12 of the 30 students do not have pets.",
            "\\boxed{12}\nAnswer: Each cat has 4 legs, so 3 x 4 = 12 legs in all.",
            "Answer: The value of $n$ is $12$.",
            "Answer: The sum of the two numbers is 12.",
        ],
        wrong=[
            *("<answer>12", "<answer>12</ans", r"\boxed{12} <answer>1", "<answer></answer> 12"),
            *("<answer>12}{13</answer>", "<answer>12 or 13</answer>", "<answer>11\n12</answer>"),
            *("<answer>11</answer><answer>12</answer>", "<answer>11</answer> or <answer>12</answer>"),
            *("<answer>12</answer> or 13", r"\boxed{12} so <answer>13</answer>"),
            *("#### 12 or 13", "#### 11\n#### 12", "#### 12\nor 13", "#### 11 #### 12", "### 12", "##### 12"),
            *("#### Step 12", "#### 12. Add them up", "#### 12\nNow we add 3 and", "\\boxed{12}\n#### 13"),
            "\\boxed{12}\nAnswer: The sum of 12 and 1 is 13.",
            "\\boxed{12}\nAnswer: It is 13, not 12.",
            "\\boxed{12}\nAnswer: It is 12 or 13.",
            "\\boxed{12}\nAnswer: It is 12 million.",
            "\\boxed{12}\nAnswer: It is less than 12.",
            "\\boxed{12}\nAnswer: 3 cats have 120 legs.",
            "\\boxed{3}\nAnswer: 3 cats have 12 legs.",
            "\\boxed{11} or \\boxed{12}\nAnswer: 3 cats have 12 legs.",
            "\\boxed{12}\nNo, that is wrong.\nAnswer: 12 cats have 48 legs.",
            *("Answer: 3 cats have 12 legs.", "Answer: The value of 2x is 12.", "Answer: It is the square of 12."),
            *("Answer: It isn't 12.", "Answer: It is at least 12.", "Answer: It is 12 ab."),
        ],
    ),
    *judged("Paris", ["#### Paris", "<answer>paris</answer>", "\\boxed{Paris}\nAnswer: The capital is Paris."]),
    *judged("Paris", ["Answer: The answer is Paris."], ["\\boxed{Paris}\nAnswer: It is Rome, not Paris."]),
    *judged("1/2", ["\\boxed{\\frac12}\nAnswer: With 2 coins the chance is $1/2$.", r"<answer>\frac{1}{2}</answer>"]),
    *judged("1, 2", ["Answer: The roots are 2 and 1.", "\\boxed{1, 2}\nAnswer: The 2 roots are 1 and 2."]),
    *judged("x + 1", ["Final Answer: The final answer is $1+x$. I hope it is correct."]),
]
UNITS = [
    *boxed(
        "12",
        right=[
            *("12 N", "12 kJ/mol", r"12\,\mathrm{m/s^2}", r"12 \text{ m s}^{-1}", r"12\ \Omega", r"12\,\mu\text{m}"),
            *(r"12 \text{ k}\Omega", r"12^\circ\text{C}", "12 °F", r"12 \mathrm{~J} / \mathrm{K}", "12 Hz", "12kg"),
            *(r"12\,\text{kg}\cdot\text{m}^2", "12 J/(mol K)", "12 m²", "12 (apples)", "12 miles per hour", "12 M"),
            *(
                r"12 \text{ \AA}",
                "12 degrees Celsius",
                "12 percent",
                r"F = 12\,\text{N}",
                "It is 12 N.",
                "12 meters per second squared",
                "12 light-years",
                r"12 \frac{\text{m}}{\text{s}}",
            ),
        ],
        wrong=[
            *("12 k", "12k", "12K", "12M", "12 B", "12 bn", "12 Million", "12 thousandths", "12 lakh", "12 dozen"),
            *("12 x", "12N", "12 i", "12 e", r"12 \pi m", "12 (million)", "12 m + 1", "12 m 30 cm", "12 thousand N"),
            *(
                "12 (or more)",
                "12 tens",
                "12 (x)",
                "12/m",
                r"12 \times 10^3 \text{ N}",
                "12 squared",
                "12 sin",
                r"\$12 M",
            ),
        ],
    ),
    *boxed(r"5 \text{ km}", ["5", "5 kilometres", "5000 m"], ["5 m", "5 kg", "5 km^2", "5 km/h", "5000"]),
    *boxed(r"\$36", ["36", "36 dollars", r"\$36.00", "3600 cents"], [r"36^\circ", "36 cents"]),
    *boxed("2 mW", ["0.002 W"], ["2 MW"]),
    *boxed("90 minutes", ["1.5 hours"], ["90 seconds"]),
    *boxed(r"20^\circ C", [r"20^\circ", "20 degrees celsius"], [r"20^\circ F", "20 K"]),
    *boxed(r"\sqrt{2} \text{ cm}", [r"\sqrt2", r"2^{1/2} cm"], [r"\sqrt2 \text{ km}"]),
    *boxed(r"2\sqrt{3}", [r"2\sqrt3 \text{ m}", r"\sqrt{12}\,\mathrm{m/s}", r"2\sqrt3 \text{ N}"], [r"2\sqrt3 m"]),
    *boxed(r"\frac{37}{4} m", [r"\frac{37m}{4}"], [r"\frac{37}{4}"]),
    *boxed("100000", [r"10^{5} \text{ Pa}", "10^5"], ["10^55", "10^5 x"]),
    *boxed("4.5e33", [r"4.5 \times 10^{33} \text{ erg/s}", r"45\cdot10^{32}"], [r"4.5 \times 10^{32}"]),
]
DECIMALS = [
    *boxed("2/3", ["0.666667", "0.666666", "0.6666666666666667", r"0.\overline{6}"], ["0.67", "0.6667", "0.666668"]),
    *boxed("-1./3", ["-0.33333333", r"-\frac13"], ["0.33333333", "-0.3333334"]),
    *boxed(r"\frac{100}{3}", ["33.333333333333336", r"33\frac13", "33 1/3"], ["33", "33.3", "33.3333"]),
    *boxed("0.30000000000000004", ["0.3", "3/10"], ["0.3000001"]),
    *boxed("0.6666666666666666", ["0.6666667"], ["0.67"]),
    *boxed("0.33", wrong=["1/3", "0.333333"]),
    *boxed("12", ["12.000000"], ["12.0000001", "11.9999999", "11.999999999999"]),
    *boxed("1/3000000", ["3.33333e-7"], ["0.0000003", "0.000000"]),
    *boxed("100000000000000001", wrong=["100000000000000000.0", "1.0000000000000000e17"]),
    *boxed("(1/3, 1)", ["(0.33333333, 1)"], ["(0.33, 1)"]),
    *boxed(r"\pi", ["3.14159265"], ["3.14", "22/7"]),
]
PERCENTAGES = [
    *boxed("50", [r"50\%"], [r"5000\%", r"0.5\%", "5000 percent", r"50 \cdot 100\%"]),
    *boxed("0.5", [r"50\%", "50 percent"], [r"0.5\%", r"0.005\%", "50"]),
    *boxed(r"50\%", ["50", "0.5", "1/2", r"50.0 \%"], ["5000", r"0.5\%", r"5000\%", "0.005"]),
    *boxed("12.5", [r"12.5\%"], [r"1250\%"]),
    *boxed("5", wrong=[r"500\%"]),
    *boxed("1.5", [r"150\%"]),
    *boxed("1", [r"100\%"]),
    *boxed("1/3", [r"33\frac13\%", r"33.333333\%"], [r"\frac13\%", r"33\%"]),
    *boxed("50, 60", [r"50\%, 60\%"], [r"5000\%, 6000\%"]),
]
ALL = "Find all solutions."
SETS = [
    *boxed(
        "2 < x \\le 7",
        right=["(2, 7]", r"x \in (2,7]", r"7 \geq x > 2", "2 < x <= 7", "2 < x ≤ 7", r"x > 2 \text{ and } x \le 7"],
        wrong=["(2, 7)", "[2, 7]", "[2, 7)", "(7, 2]", "2, 7", "7", r"2 < y \le 7", r"x > 2 \text{ or } x \le 7"],
    ),
    *boxed(
        r"[3, \infty)",
        right=[r"3 \le x", r"t \geqslant 3", r"[3, +\infty)", r"\{x \mid x \ge 3\}", "[3, ∞)"],
        wrong=[
            r"x \ge \sqrt9",
            "x > 3",
            r"x \le 3",
            r"2x \ge 3",
            r"x \ge 3 \text{ or } x > 3",
            "x = 3",
            "3",
            r"(3, \infty)",
        ],
    ),
    *boxed(
        r"(-\infty, 2) \cup (3, \infty)",
        right=[r"x < 2 \text{ or } x > 3", "x>3 or x<2", r"(3,\infty)\cup(-\infty,2)"],
        wrong=[r"x \le 2 \text{ or } x > 3", "x < 2", "2 < x < 3", r"x < 2 \text{ and } x > 3", "3 < x < 2"],
    ),
    *boxed(r"x \neq 2", [r"(-\infty,2)\cup(2,\infty)"], ["2", "x = 2"]),
    *boxed(r"(-\infty, \infty)", [r"\mathbb{R}", r"\text{all real numbers}"]),
    *boxed(r"x \in [-2,7]", ["[-2, 7]", r"-2 \le x \le 7"], ["(-2, 7)", "-2 < x < 7"]),
    *boxed("6 and 8", ["8, 6", r"\{6, 8\}", "6; 8"], [r"7 \pm 1", "6", "8", "6, 8, 9", "(6, 8)", "48", "6, 6"]),
    *boxed(r"(1, 1) \text{ and } (3, 4)", ["(3,4), (1,1)"], ["(1,1)", "(1,1), (4,3)"]),
    *boxed(r"1 \pm \sqrt{19}", [r"1-\sqrt{19}, 1+\sqrt{19}"], [r"1+\sqrt{19}"]),
    *boxed("100, 200", ["200,100", "100 and 200"], ["100200"], question=ALL),
    *boxed("1, 1, 2", ["1, 2, 1"], ["1, 2, 2", "1.0, 2.0, 2.0"], question=ALL),
    *boxed("(A) and (C)", ["C, A"], ["A"]),
    *boxed("red, blue", ["Blue and red"], ["red"]),
    *boxed("A, C", ["C, A", "A and C"], ["A", "A, B, C"], question=ALL),
    *boxed(["3", "4"], ["3", "4.0"], ["2^2", "3 or 4", "3, 4", "5"]),
    *judged(("3", "4"), [r"\boxed{4}"], [r"\boxed{3} or \boxed{4}", r"3 or \boxed{4}"]),
    *boxed(["A", "C"], ["Rome", "C"], ["B", "A or C", "A. New York"], choices=CITIES),
    *boxed([], wrong=["3"]),
]
NOT_THE_ANSWER = [
    *boxed(
        "12",
        right=[
            *("x_1 = 12", r"\theta = 12", "f(3) = 12", "AB = 12", "m + n = 12", r"\text{Area} = 12", "12 = x"),
            *("x = 10 + 2 = 12", "x = y = 12", r"x \approx 12", r"\Delta T = 12", "Total cost = 12", "P(A) = 12"),
        ],
        wrong=[
            *("2x = 12", "-x = 12", "x + 1 = 12", "x + y = 12", "x/2 = 12", r"\frac{x}{2} = 12", r"\sqrt{x} = 12"),
            *("|x| = 12", "2^x = 12", r"\log x = 12", "log x = 12", "xy = 12", "n! = 12", "12 = 7x", "12x = 12"),
            *("x = 11 = 12", "x = 3, y = 12", r"x \neq 12", "x != 12", r"x \le 12", "x >= 12", r"7x \approx 12"),
            *("x = 12 = 13", "7x = 84 = 12", "It is 7x = 12", r"x = \pm 12", r"\sin(x) = 12", r"7x \equiv 12"),
        ],
    ),
    *boxed("y = 0", ["0", "y=0.0", "0 = y"], ["x = 0", "y_1 = 0", "2y = 0", "xy = 0", "The value of x is 0"]),
    *judged("y = 0", [r"$y = \boxed{0}$"], [r"$x = \boxed{0}$"]),
    *boxed("x=1, y=2", ["y=2, x=1", "(1, 2)", "1, 2", "(x, y) = (1, 2)"], ["x=2, y=1", "2, 1", "(2, 1)", "a=1, b=2"]),
    *boxed("(1, 2)", ["y = 2, x = 1", "(x, y) = (1, 2)"], ["y = 1, x = 2", "2, 1", r"\{2, 1\}", "[1, 2]"]),
    *boxed("y = 2x + 3", ["2x+3", "y = 3+2x", "2x - y + 3 = 0"], ["z = 2x + 3", "2y = 2x + 3", "x = 2y + 3"]),
    *boxed("5x - 7y + 4 = 0", ["5x + 4 = 7y", "-10x + 14y = 8"], ["0", "x = 0", "5x - 7y = 4", "5x - 7y + 4"]),
    *boxed("x^2 + 2x + 1", ["(x+1)^2"], ["(x-1)^2"]),
    *boxed("6", ["2(3) = 6", r"\frac{1}{2}(4)(3) = 6", r"2\log_2(8) = 6"], ["2(3)", "2(4) = 6"]),
    *boxed("40_9", ["40_{9}"], ["40", "40_8"]),
    *boxed("40", ["40_{10}"], ["40_9"]),
    *boxed("x + 1", ["f(x) = 1 + x"], ["2y = x + 1"]),
    *boxed("ABCD", [r"\text{ABCD}", "abcd", "A B C D"], ["ABDC", "D C B A", "dcba", r"\text{BACD}", "A, B, C, D"]),
    *boxed("no", ["No"], ["on"]),
    *boxed("abc", wrong=["cba"]),
    *boxed("A-B-C", wrong=["A-C-B"]),
    *boxed(r"\overrightarrow{AB}", wrong=[r"\overrightarrow{BA}"]),
    *boxed("(AB, CD)", wrong=["(BA, CD)"]),
    *boxed("A > B > C", wrong=["A > C > B"]),
    *boxed("True, False", ["true, false"], ["False, True"]),
    *boxed(r"2:30 \text{ p.m.}", ["2:30 PM", "2:30pm", "14:30", "2:30"], ["2:30 a.m.", "1:15 p.m.", "1/15", "230"]),
    *boxed("2:30", ["02:30", "It is at 2:30."], ["1:15", "4:60", "14:30", r"\frac{1}{15}", "2/30"]),
    *boxed("2:30 hours", wrong=["1:15 hours"]),
    *boxed("5 pm", ["5:00 p.m.", "17:00"], ["5 am"]),
    *boxed("1/15", wrong=["2:30", "1:15 pm", "3:45"]),
    *boxed("1:10:20", wrong=["1:20:10", "2:20:20"]),
    *boxed("2:3", ["4:6", "2/3", "2 : 3"], ["3:2"]),
    *boxed("5/12", ["5:12"]),
    *boxed("1:2:3", ["2:4:6"], ["1:3:2", "1/6", "1:6"]),
]
BESIDE_A_BOX = [
    *judged(
        "12",
        right=[
            *(r"2 + 10 = \boxed{12}", r"x + y = \boxed{12}", r"ab = \boxed{12}", r"$x^2 = \boxed{12}$"),
            *("So:\n- \\boxed{12}", r"The sum - \boxed{12}", r"$15 - \boxed{12} = 3$", r"**\boxed{12}**"),
            *(r"\boxed{12}\%", r"\boxed{12}^\circ", r"\boxed{12} pies", r"\boxed{12} two-digit primes"),
            *(r"\boxed{12} \pmod{13}", r"\boxed{12} more than Ann", r"\boxed{12} p.m.", r"It is \boxed{12}!"),
            *(r"\boxed{12} is not prime.", r"It is not 11 but \boxed{12}.", r"\boxed{12}. So the answer is 12."),
            *(r"\boxed{12}. Let me see if this is wrong. It holds.", r"\boxed{12}. The answer is correct."),
            *(r"\boxed{12}. Wait, that is wrong. No, the answer is 12.", r"\boxed{12} dozen"),
            r"\boxed{12}. One might say 13, which is wrong.",
        ],
        wrong=[
            *(r"-\boxed{12}", r"$x = - \boxed{12}$", r"negative \boxed{12}", r"\pm\boxed{12}", r"\boxed{12}\pi"),
            *(r"\boxed{12} million", r"$\boxed{12}$ thousand", r"\boxed{12}\text{ billion}", r"\boxed{12}^2"),
            *(r"\boxed{12}\sqrt{3}", r"\boxed{12} \times 10^3", r"$\boxed{12}x$", r"$\boxed{12}!$", r"\boxed{12}/5"),
            *(r"5 + \boxed{12}", r"\sqrt{\boxed{12}}", r"\frac{1}{\boxed{12}}", r"2^{\boxed{12}}"),
            *(r"The answer is not \boxed{12}.", r"It isn't $\boxed{12}$.", r"x \neq \boxed{12}"),
            *(r"\boxed{12} is incorrect.", r"$\boxed{12}$ is not the answer.", r"\boxed{12}, which is wrong."),
            *(r"\boxed{12}. Wait, that is wrong. The answer is 13.", r"\boxed{12}. That's not right."),
            *(r"\boxed{12}. The answer is 13.", r"\boxed{12}. Actually, it's 13.", r"\boxed{12}. No, 13."),
            *("Answer: 12\nI made a mistake.", r"\boxed{12} or 13x", r"13x or \boxed{12}"),
        ],
    ),
    *judged("12", wrong=[r"-\,\boxed{12}", r"\boxed{12}\,\sqrt2", r"\boxed{12}\frac{1}{2}", r"\boxed{12} millions"]),
    *judged("12", [r"3! \times 2!=\boxed{12}"]),
    *judged("1, 2", [r"\boxed{1, 2}. The answer is 1, 2.", r"\boxed{1} and \boxed{2}. The answer is 1 and 2."]),
    *judged("-12", [r"-\boxed{12}"], [r"-\boxed{-12}"]),
    *judged(r"12\pi", [r"\boxed{12}\pi"]),
    *judged("12 million", [r"\boxed{12} million"]),
    *judged(
        "x = 12",
        right=[r"2 + 10 = \boxed{12}", r"So x = 2y = \boxed{12}", r"$7x = 84 \implies x = \boxed{12}$"],
        wrong=[r"$7x = \boxed{12}$", r"So x + y = \boxed{12}", r"x^2 &= \boxed{12}", r"y = 2 + 10 = \boxed{12}"],
    ),
    *judged("0.5", [r"\boxed{50}\%"], [r"\boxed{0.5}\%", r"$\boxed{0.5}$ percent"]),
    *judged(r"50\%", [r"\boxed{50}\%"], [r"\boxed{0.5}\%"]),
    *judged("0.25", [r"\boxed{25}\%"]),
    *judged(
        "5 km",
        right=[r"\boxed{5} km", r"\boxed{5000} m", r"\boxed{5} in all", r"$\boxed{5}$ km in 2 hours"],
        wrong=[r"\boxed{5} m", r"\boxed{5}\,\mathrm{km/h}", "\\[\n\\boxed{5}\n\\] meters.", r"\boxed{5} square km"],
    ),
    *judged("5 m/s", [r"\boxed{5} meters per second", r"\boxed{5} \mathrm{~m} / \mathrm{s}"]),
    *judged(r"\sqrt2 \text{ km}", [r"\boxed{\sqrt2} km"], [r"\boxed{\sqrt2} m"]),
    *judged("2:30 p.m.", [r"\boxed{2:30} PM"], [r"\boxed{2:30} a.m."]),
]
LISTED = [
    *(
        case
        for choices in ((), CITIES)
        for case in (
            *judged("A", wrong=["Answer:\nA. Rome\nB. Paris\nC. Oslo", "Answer: A\nB\nC"], choices=choices),
            *judged(
                "B",
                right=["Answer: B. Paris\nA. Rome is not in France.", "Answer: B\nA city in France."],
                wrong=["Answer: B. Paris\nC. Rome", "Answer: (B)\n\n(C)", "\\boxed{B}. The answer is C."],
                choices=choices,
            ),
        )
    ),
    *judged(
        "12",
        right=[
            "Answer: 12\n12",
            "Answer: 12\n3 * 4 = 12",
            "Answer: 12\n1. Add them up.",
            "Answer: 12\n3 cats sit here.",
        ],
        wrong=["Answer: 12\n13\n14", "Answer: 12\n12\n\n13", "Answer: x = 12\nx = 13", "\\boxed{12}\n- 13"],
    ),
    *judged("A", wrong=["Answer: Option A\nOption B", "Answer: a) 1\nb) 2"]),
    *judged("A", ["Answer: A\nup a hill"], ["Answer: up a hill\ndown a well"], choices=["up a hill", "down a well"]),
    *judged("Rome", ["Answer: Rome\nIt is in Italy."], ["Answer:\nRome\nParis"]),
]
WORDS = [
    *boxed("2020-02-01", ["2020-2-1", "2020/02/01"], ["2020-01-02", "2017"]),
    *boxed("2017", wrong=["2020-01-02"]),
    *boxed("2/4/2020", ["02/04/2020"], ["1/2/2020", "4/2/2020"]),
    *boxed("3 m south", ["3 m", "300 cm southward"], ["3 m north", "3 m southeast", "He is 3 m north."]),
    *judged("3 m south", [r"\boxed{3} m south"], [r"\boxed{3} m north"]),
    *boxed(r"5\% \text{ profit}", [r"5\% \text{ gain}", r"5\%"], [r"5\% \text{ loss}"]),
    *judged(r"5\% \text{ profit}", wrong=[r"It is a loss of \boxed{5}\%."]),
    *boxed(
        "5",
        right=[r"5 \text{ more apples}", r"5 \text{ times}", "5 times a week", r"\textbf{(B)}\ 5", "B. 5", "5 🎉"],
        wrong=["5 more than x", "5 times x", "5 times the radius", "5 or more", "(B) 5 (C) 6", "(B) or 5", "5 ❌"],
    ),
    *boxed("5 more", wrong=["5 fewer"]),
    *judged(
        "12",
        right=[
            *("\\boxed{12}\n\nAnswer: She needs 12 more apples.", "\\boxed{12}\nAnswer: He goes 12 times a week."),
            *("\\boxed{12}\nAnswer: She has 12 more than Ann.", "#### 12\nThe answer is: 12", "**Answer:** 12 🎉"),
            r"<reasoning>\boxed{11}</reasoning>\boxed{12}",
            r"<|begin_of_thought|>a<|end_of_thought|>\boxed{12}",
            r"<think>Use <reasoning> tags.</think>\boxed{12}",
        ],
        wrong=[
            *("\\boxed{12}\nAnswer: It is 12 more than 5.", "\\boxed{12}\nAnswer: It is 12 times 2."),
            *("#### 12\nThe answer is: 13", r"<|begin_of_thought|>\boxed{12}", r"<reasoning>\boxed{12}"),
            *(r"<thought>\boxed{12}", r"<think><thought>a</thought>\boxed{12}"),
        ],
    ),
    *boxed(
        "yes", ["Yes, it is."], ["Yes, or no", "Yes, it is not.", "Yes, but maybe not", "No, it is.", "Yes, no, no"]
    ),
    *boxed("no", ["No, it is not."], ["No, wait, yes", "No, I am not sure", "No one knows"]),
]
KINDS = {
    "thinking": THINKING, "restated": RESTATED, "choices": CHOICES, "markers": MARKERS, "units": UNITS,
    "decimals": DECIMALS, "percentages": PERCENTAGES, "sets": SETS, "not the answer": NOT_THE_ANSWER,
    "beside a box": BESIDE_A_BOX, "listed": LISTED, "words": WORDS,
}  # fmt: skip


@pytest.mark.parametrize("row", rows(Path(__file__).with_name("verdicts.jsonl")), ids=lambda row: row["kind"])
def test_reported_faults(row):
    assert is_correct(row["response"], row["answer"]) is row["correct"]


@pytest.mark.parametrize("cases", KINDS.values(), ids=list(KINDS))
def test_others_of_each_kind(cases):
    misjudged = [
        f"{response!r} for {answer!r} should be {verdict}"
        for response, answer, options, verdict in cases
        if is_correct(response, answer, **options) is not verdict
    ]
    assert not misjudged, "\n".join(misjudged)


def test_strict_mode_reads_thinking_and_no_new_marker_but_takes_a_list():
    assert is_correct("<think>Answer: 12", "12", strict=True, thinking=True)
    assert not is_correct("#### 12", "12", strict=True)
    assert is_correct("Answer: 12", ["11", "12"], strict=True)


@pytest.mark.parametrize(
    ("solution", "answer"),
    [
        (r"Let n be the count. Then n / 4 = 9, or $n = \boxed{36}$.", "36"),
        (r"The roots are $x = -3$ or $x = \boxed{4}$, and only the second is positive.", "4"),
        (r"\boxed{2.5} \quad \text{or} \quad 5/2", "2.5"),
        (r"$\boxed{15\frac{39}{40}},$ or $\boxed{\frac{639}{40}}$ inches.", r"\frac{639}{40}"),
        (r"\boxed{90} minutes, or \boxed{1.5} hours", "1.5"),
        (r"The candidates are: 1, 2, \boxed{3}", "3"),
        (r"<think>\boxed{3}?</think><answer>4</answer>", "4"),
        (r"\boxed{y = 0}", "y = 0"),
        (r"\frac{8}{4} m", r"\frac{8}{4} m"),
        ("3*4=12\n#### 12\nThe answer is: 12", "12"),
        (145.0, "145"),
    ],
)
def test_the_answer_of_a_solution(solution, answer):
    assert read_answer(solution, worked=True) == answer


def test_a_solution_must_not_restate_another_answer():
    with pytest.raises(DgpoError, match="gives two answers"):
        read_answer("3*4=12\n#### 12\nThe answer is: 13")


def test_a_solution_that_only_thinks_has_no_answer():
    with pytest.raises(DgpoError, match="is a solution with no"):
        read_answer(r"<think>It could be \boxed{3}</think>")


def test_a_vote_is_for_what_follows_the_thinking_and_is_not_hedged():
    assert final_answer(r"\boxed{3}</think> 3/4, or \boxed{0.75}") == "0.75"
    assert final_answer(r"\boxed{3}", thinking=True) is None
    assert final_answer(r"3 or \boxed{4}") is None


PIECES = [
    *("x", "y", "B", "2", "30", "0", ".5", "e999", " ", ", ", "=", "<", ":", "(", ")", "[", "]", "-", "/", "%", "^"),
    *(" or ", " and ", " is ", " cm", " p.m.", "\\le ", "\\cup ", "\\pm ", "\\approx ", "\\infty", "\\{", "\\}"),
    *("\\frac{1}{2}", "\\text{ N}", "\\in ", "$", "\u03a9", "\u00b0"),
]
answers = st.lists(st.sampled_from(PIECES), min_size=1, max_size=10).map("".join)


@settings(max_examples=300)
@given(answers, answers, answers)
def test_any_answer_is_itself_and_no_two_raise(answer, other, around):
    if answer.strip():
        assert quick_verdict(f"\\boxed{{{answer}}}", answer, False) is True
    for options in ((), (answer, around)):
        verdict = quick_verdict(
            f"{around} or \\boxed{{{other}}}{around}", "B" if options else answer, False, choices=options
        )
        assert isinstance(verdict, bool | tuple)
