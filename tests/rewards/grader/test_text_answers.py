"""Text that is not one mathematical expression is compared as text. The expected verdicts are model-labelled."""

import random
from string import ascii_lowercase, ascii_uppercase, digits

import pytest

from megatron_dgpo import is_correct
from megatron_dgpo.data.values import read_answer
from megatron_dgpo.rewards.grader.answers import quick_verdict

DIFFERENT = [
    *(("7 5 3", "3 5 7"), ("2 5", "1 6"), ("0", "0 4 4 0"), ("6", "1 2 3"), ("1 2 3", "6"), ("357", "3 5 7")),
    *(("-2 -1", "-1 -2"), ("3 -5", "-2"), ("1-2", "1 -2"), (r"3\ 5", r"5\ 3"), ("[2 1]", "[1 2]"), ("0.5 2", "2 0.5")),
    *((r"\frac{1}{3} \frac{1}{2}", r"\frac{1}{2} \frac{1}{3}"), ("(3,4) (1,2)", "(1,2) (3,4)"), ("a bc", "ab c")),
    *(("2 1\n1 2", "1 2\n2 1"), ("1 2 3\n4 5 6", "1 2\n3 4\n5 6"), ("1 2\n3 4", "1 2 3 4"), ("1 2 3 4", "1 2\n3 4")),
    *(("3 4; 1 2", "1 2; 3 4"), ("1,3;2,4", "1,2;3,4"), ("4,2\n3,1", "1,2\n3,4"), ("[[3,4],[1,2]]", "[[1,2],[3,4]]")),
    *(("XO;OX", "OX;XO"), ("110;011", "011;110"), ("4, 3,\n2, 1", "1, 2,\n3, 4")),
    *(("XO; OX", "OX; XO"), ("11; 110", "011; 110"), ("3;2;1", "1;2;3"), ("[3,4],[1,2]", "[1,2],[3,4]")),
    *(
        ("up, left, down", "left, down, up"),
        ("U, R, D", "D, R, U"),
        ("b, a, a", "a, b, a"),
        ("AABB", "AaBb"),
        ("-la", "-al"),
    ),
    *(("TCP/PI", "TCP/IP"), ("XO/OX", "OX/XO"), ("ON=C", "NO=C"), ("+1-555-1235", "+2-555-1236")),
    *(("_ 1 2", "1 2 _"), ("-.", "-.."), ("#.\n#", "#.\n#."), ("init", "__init__"), ("XO", "XO..")),
    *(
        ("0x17", "0x42"),
        ("0", "0x42"),
        ("0b10", "0b11"),
        ("0o7", "0"),
        ("0a", "0"),
        ("0e12", "0e34"),
        ("A1_{16}", "1A_{16}"),
    ),
    *(("101", "0101"), ("0101", "101"), ("00101", "0101"), ("2134", "02134"), ("06/08", "03/04"), ("10_2", "10_3")),
    *(("1.3.2", "1.2.3"), ("v2.1", "v1.2"), ("10.0.1.0", "10.0.0.1"), ("556-1235", "555-1234"), ("3-2", "2-1")),
    *(("1-2-3", "-4"), ("-4", "1-2-3"), ("1/3/2", "1/2/3"), ("3|2|1", "1|2|3"), ("2:0", "1:0"), ("0:2:1", "0:1:2")),
    *(("3 April", "3 March"), ("12 XYZ", "12 ABC"), ("2021-02", "2020-01"), ("1:15:00", "2:30:00"), ("4x3", "3x4")),
    *(
        ("B2A1", "A1B2"),
        ("14BA", "14AB"),
        ("e4e2", "e2e4"),
        ("OH_2", "H_2O"),
        ("ba:dc:fe", "ab:cd:ef"),
        ("3>2>1", "4>3>2"),
    ),
    *(("ba", "ab"), ("(on)", "(no)"), ("c-b-a", "a-b-c"), ("A*B*C*D", "BDCA"), ("ACGT", "TGCA"), ("U R", "R U")),
    *((r"2 \to 1", r"1 \to 2"), ("B -> A", "A -> B"), (r"\uparrow\downarrow", r"\downarrow\uparrow"), ("#0f0", "#f00")),
]
SAME = [
    *((r"3\ 5\ 7", "3 5 7"), (r"\text{3  5 7}", "3 5 7"), ("The order is 3 5 7.", "3 5 7"), ("0xff", "0xFF")),
    *(("```\n1  2 \n3 4\n```", "1 2\n3 4"), ("1, 2; 3, 4", "1,2;3,4"), ("$0101$", "0101"), ("3 march", "3 March")),
    *((" Tagalog ", "Tagalog"), (" tag ", "tag"), (" Tags ", "tags"), ("#.\n.#\n", "#.\n .#"), ("*", "*")),
    *(("50-8=42", "42"), ("(x-2)(x-1)", "(x-1)(x-2)"), ("-1-x", "-x-1"), (r"x \cdot 2", "2x")),
    *((r"\frac x2", "x/2"), ("200", r"2^3 5^2"), ("3", r"\log_2 8"), ("sqrt(8)", r"2\sqrt2"), ("|1-x|", "|x-1|")),
    *(("1,2\n3,4", "1, 2\n3, 4"), ("0.5; 3", r"\frac12; 3"), ("Left and up", "left, up"), ("RT/V", r"\frac{RT}{V}")),
    *(("n2^{n-1}", r"n \cdot 2^{n-1}"), (r"n \cdot 2^{n-1}", "n2^{n-1}")),
    *(
        ("10", r"\dbinom{5}{2}"),
        ("10", r"{5 \choose 2}"),
        (r"{1 \over 2}", "1/2"),
        (r"\cfrac{1}{2}", "1/2"),
    ),
    *(("x(x-1)", "x^2-x"), ("6", "3!"), (r"\beta\alpha", r"\alpha\beta"), ("2 1/2 and 1 1/2", "1 1/2, 2 1/2")),
    *((r"\begin{pmatrix} 0.5 \\ 0 \end{pmatrix}", r"\begin{pmatrix} 1/2 \\ 0 \end{pmatrix}"), ("x_{1}", "x_1")),
]


def test_text_of_each_kind_is_refused_without_the_algebra():
    verdicts = {
        (given, answer): quick_verdict(f"<answer>{given}</answer>", answer, False) for given, answer in DIFFERENT
    }
    assert [pair for pair, verdict in verdicts.items() if verdict is not False] == []


def test_other_spellings_of_text_and_of_mathematics_are_still_accepted():
    assert [pair for pair in SAME if not is_correct(f"<answer>{pair[0]}</answer>", pair[1])] == []


def test_a_chain_of_equations_is_no_hedge_unless_one_gives_another_value():
    assert is_correct(r"So $3y + 15 = 60$ or $3y = 45$ or $y = \boxed{15}$.", "15")
    assert not is_correct(r"So $y = 14$ or $3y = 45$ or $y = \boxed{15}$.", "15")


def test_a_large_grid_is_an_answer_and_its_first_row_is_not():
    large = "\n".join(" ".join(str(row * column % 10) for column in range(20)) for row in range(20))
    assert is_correct(f"<answer>\n{large}\n</answer>", read_answer(large))
    assert is_correct("Answer:\nX O", "X O") and not is_correct("Answer:\nX O\nO X", "X O")


def sequence(rng):
    items = rng.choice([digits, ["-2", "-1", "0", "1", "12"], ["0.5", "2", "1.5"], "UDLR", ["a", "b", "ab", "ba"]])
    separator = rng.choice([" ", "  ", r"\ ", " -> ", "|", ";", "; ", *"-" * (items in (digits, "UDLR"))])
    separator = ", " if items == "UDLR" and rng.random() < 0.3 else separator
    frame = rng.choice(["%s", "%s", "[%s]", "(%s)"])
    return items, rng.randint(2, 6), lambda cells: frame % separator.join(cells)


def grid(rng):
    items, (inner, outer) = rng.choice([digits, "01", "XO_", "#."]), rng.choice([" \n", ",\n", " ;", ",;", ("", "\n")])
    inner, outer = ("", ";") if items in (digits, "01") and rng.random() < 0.2 else (inner, outer)

    def draw(cells):
        width = rng.choice([2, 3])
        return outer.join(inner.join(cells[at : at + width]) for at in range(0, 6, width))

    return items, 6, draw


def code(rng):
    prefix, items, separator = rng.choice(
        [
            *(("0x", digits + "abcdef", ""), ("0b", "01", ""), ("", "01", ""), ("v", digits, "."), ("", digits, ".")),
            *(("", ascii_uppercase + digits, ""), ("", ascii_lowercase, ""), ("", "ACGT", ""), ("ID-", digits, "")),
            *((f"ID{sign}", ascii_uppercase, "") for sign in "/+=*"),
        ]
    )
    return items, rng.randint(4, 8), lambda cells: prefix + separator.join(cells)


@pytest.mark.parametrize("kind", [sequence, grid, code])
def test_a_sequence_grid_or_code_is_never_accepted_for_a_different_one(kind):
    """The other one is a reordering, or has one item changed, or has another shape. It never reaches the algebra."""
    rng = random.Random(0)
    for _ in range(1000):
        items, length, write = kind(rng)
        cells = rng.choices(items, k=length)
        changed = [rng.choice(items) if at == rng.randrange(length) else cell for at, cell in enumerate(cells)]
        answer, other = write(cells), write(rng.choice([rng.sample(cells, length), changed, cells[::-1]]))
        if not answer.strip("_. \n"):  # a data file with such an answer is refused, as empty
            continue
        for form in ("\\boxed{%s}", "<answer>\n%s\n</answer>"):
            assert quick_verdict(form % answer, read_answer(answer), False) is True, answer
            assert other == answer or quick_verdict(form % other, read_answer(answer), False) is False, (other, answer)
