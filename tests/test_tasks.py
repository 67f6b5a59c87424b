import json
import re
import shutil
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.checkpoints import edit_config
from support.ranks import write_rows

from megatron_dgpo import is_correct
from megatron_dgpo.config import DataConfig, RewardConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.folder import open_model
from megatron_dgpo.tasks.data import Problem, read_problems
from megatron_dgpo.tasks.prompts import Tokenizer, draw_prompt
from megatron_dgpo.tasks.rewards import load_reward
from megatron_dgpo.tasks.scoring import Scorer

ONE = Problem((("user", "1\u2028+\x851"),), "2")
MESSAGES = [{"role": "user", "content": ONE.question}]


@pytest.mark.parametrize(
    "row",
    [
        {"prompt": ONE.question, "answer": 2},
        {"question": ONE.question, "answer": "one and one\n#### 2"},
        {"prompt": MESSAGES, "reward_model": {"ground_truth": "2", "style": "rule"}},
    ],
)
def test_both_formats_read_alike(tmp_path, row):
    (tmp_path / "d.jsonl").write_text(f"{json.dumps(row, ensure_ascii=False)}\r\n\r\n" * 2, encoding="utf-8-sig")
    pq.write_table(pa.Table.from_pylist([row]), tmp_path / "d.parquet")
    assert read_problems([tmp_path / "d.jsonl", tmp_path / "d.parquet"], DataConfig()) == ([ONE], 3)


def test_a_small_number_is_not_written_with_an_exponent(tmp_path):
    path = write_rows(tmp_path / "d.jsonl", [{"prompt": "x", "answer": 0.00001}])
    assert read_problems([path], DataConfig())[0][0].answer == "0.00001"


def test_named_columns_win(tmp_path):
    path = write_rows(tmp_path / "d.jsonl", [{"prompt": "x", "answer": 0, "q": ONE.question, "a": {"b": 2}}])
    assert read_problems([path], DataConfig(prompt_column="q", answer_column="a.b"))[0] == [ONE]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "has no rows"),
        (b'{"prompt": "a", "answer": 1}\n{"prompt"', "line 2: not valid JSON"),
        (b"[1]", "one JSON object"),
        (b'{"prompt": "\xe9"}', "not UTF-8"),
        (b'{"text": "a", "y": 1}', "the columns are text, y. Name it with data.prompt_column"),
        (b'{"prompt": "a"}', "data.answer_column"),
        (b'{"prompt": " ", "answer": 1}', "the prompt is empty"),
        (b'{"prompt": ["a"], "answer": 1}', "role and a content"),
        (b'{"prompt": [{"role": "assistant", "content": "1"}], "answer": 1}', "ends with the assistant's reply"),
    ],
)
def test_bad_rows(tmp_path, content, message):
    (tmp_path / "d.jsonl").write_bytes(content)
    with pytest.raises(DgpoError, match=re.escape(message)):
        read_problems([tmp_path / "d.jsonl"], DataConfig())


def test_the_real_dapo_file(public_data):
    problems, rows = read_problems([public_data / "dapo/dapo-math-17k.parquet"], DataConfig())
    assert (rows, len({problem.messages for problem in problems})) == (17917, 17398)
    assert all(is_correct(f"Answer: {problem.answer}", problem.answer) for problem in problems)
    assert not any(is_correct(f"Answer: {int(problem.answer) + 1}", problem.answer) for problem in problems)


@pytest.mark.parametrize(
    ("response", "answer", "correct"),
    [
        ("so\nAnswer: 25", "025", True),
        ("**Answer:** $1,000.0$.", "1000", True),
        ("**Answer**:\n\n-7", "-7", True),
        (r"Answer: \boxed{\dfrac{1}{2}}", "0.5", True),
        (r"\boxed{x + 1}", "x+1", True),
        ("Answer: 3\nNo.\nAnswer: 4", "4", True),
        ("Answer: 3\nNo.\nAnswer: 4", "3", False),
        ("Answer: 1 2", "12", False),
        ("Answer: 1, 200", "1200", False),
        ("Answer: 3 or 4", "3", False),
        ("Answer: 1/0", "1", False),
        ("Answer: 18446744073709551617", "18446744073709551616", False),
        ("It is 4", "4", False),
        (r"\boxed{4", "4", False),
        ("Answer: " + "9" * 5000, "9", False),
    ],
    ids=lambda value: str(value)[:24],
)
def test_answers(response, answer, correct):
    assert is_correct(response, answer) is correct


@given(st.lists(st.sampled_from(["Answer:", "\\boxed{", "}", "\\frac{", "/", "0", ",", ".", "-", "\n"]) | st.text()))
def test_a_last_answer_line_decides_whatever_precedes_it(parts):
    assert not is_correct("".join(parts), "987654321")
    assert is_correct("".join(parts) + "\nAnswer: 7", "7")


def test_the_built_in_reward():
    assert [load_reward(None)("q", text, "2") for text in ("Answer: 2", "Answer: 3")] == [1, -1]


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("def g(): pass", "has no function f"),
        ("def f(response): return 1", "three arguments"),
        ("def f(", "SyntaxError"),
        ("def f(p, r, a): return None", "returned None"),
        ("def f(p, r, a): return float('nan')", "returned nan"),
        ("def f(p, r, a):\n    return 1 / 0", r"ZeroDivisionError: division by zero \(.*r.py, line 2\)"),
    ],
)
def test_bad_reward_functions(tmp_path, code, message):
    (tmp_path / "r.py").write_text(code)
    with pytest.raises(DgpoError, match=message):
        load_reward(f"{tmp_path}/r.py:f")("p", "r", "a")


@pytest.mark.parametrize(
    ("body", "message"), [("9 ** 9 ** 9", "ran for more than"), ("__import__('os')._exit(1)", "lost its process")]
)
def test_a_reward_that_hangs_or_crashes_ends_in_an_error(tmp_path, body, message):
    (tmp_path / "r.py").write_text(f"def f(p, r, a): return {body} if r else 1")
    with closing(Scorer(RewardConfig(function=f"{tmp_path}/r.py:f", timeout_seconds=0.5))) as scorer:
        assert scorer.submit("p", "", "a").result(60) == 1
        with pytest.raises(DgpoError, match=message):
            scorer.submit("p", "r", "a").result(60)


def test_a_reward_function_by_module_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own_reward.py").write_text("def f(prompt, response, answer): return len(response)")
    assert load_reward("own_reward:f")("p", "four", "a") == 4


def test_every_end_token_is_found_and_ids_beyond_the_tokenizer_have_no_text(tiny_model, tmp_path):
    folder = shutil.copytree(tiny_model, tmp_path / "model")
    edit_config(folder, eos_token_id=7)
    (folder / "generation_config.json").write_text('{"eos_token_id": [9, 7]}')
    tokenizer = Tokenizer(open_model(str(folder)))
    assert tokenizer.end_ids() == [7, 9, 261]
    assert tokenizer.decode(np.array([*tokenizer.backend.encode("hi"), 300, 261])) == "hi"


def test_the_chat_template_is_used_if_there_is_one(tiny_model):
    tokenizer = Tokenizer(open_model(str(tiny_model)))

    def text(chat_template):
        return tokenizer.decode(tokenizer.encode([ONE], chat_template)[0].ids)

    assert text(True) == ONE.question
    tokenizer.backend.chat_template = "[{{ messages[0].content }}]{{ '>' if add_generation_prompt }}"
    assert (text(True), text(False)) == (f"[{ONE.question}]>", ONE.question)


def test_each_epoch_is_a_new_order_of_every_prompt():
    first, second = ([draw_prompt(range(20), 0, start + n) for n in range(20)] for start in (0, 20))
    assert sorted(first) == sorted(second) == list(range(20))
    assert first != second != [draw_prompt(range(20), 1, 20 + n) for n in range(20)]
