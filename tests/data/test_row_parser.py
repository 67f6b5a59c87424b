"""What a row holds reaches the model or the reward, or is reported. The expected values are model-labelled."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.ranks import rows, write_rows

from megatron_dgpo import is_correct
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.config.schema import DataConfig
from megatron_dgpo.data.problems import read_problems
from megatron_dgpo.data.prompts import Tokenizer
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards.inputs import Needs

BOXED = "Add 1 and 2. Put it in \\boxed{}."
WEATHER = {"type": "function", "function": {"name": "weather", "parameters": {"city": {"type": "string"}}}}
CLOCK = {"type": "function", "function": {"name": "clock", "parameters": {"zone": {"type": "string"}}}}


@pytest.fixture
def read(tmp_path):
    def read(*items, needs=None, **settings):
        return read_problems([write_rows(tmp_path / "d.jsonl", items)], DataConfig(**settings), needs or Needs())

    return read


@pytest.fixture(scope="module")
def qwen(public_data):
    return Tokenizer(public_data / "models/Qwen2.5-7B-Instruct")


def templated(tiny_model, template, **settings):
    tokenizer = Tokenizer(tiny_model, DataConfig(**settings))
    tokenizer.backend.chat_template = template
    return tokenizer


def user(text):
    return {"role": "user", "content": text}


@pytest.mark.parametrize(
    "columns",
    [
        *({"choices": ["frog", "bat"], "answer": answer} for answer in ("B", "(b)", 1, "bat", "B. bat", "1")),
        {"options": ["A) frog", "B) bat"], "correct": "B"},
        {"choices": {"text": ["frog", "bat"], "label": ["1", "2"]}, "answerKey": "2"},
        {"options": {"A": "frog", "B": "bat", "C": None}, "answer": "B"},
        {"A": "frog", "B": "bat", "answer": "B"},
        {"option_a": "frog", "option_b": "bat", "answer": "b"},
        {"choices": '["frog", "bat", null]', "answer": 1},
        {"choices": ["frog", "bat"], "answer": 2},
    ],
    ids=str,
)
def test_options_are_lettered_and_the_answer_is_a_letter(read, columns):
    (problem,) = read({"question": "Which is a mammal?"} | columns).problems
    assert (problem.question, problem.answer) == ("Which is a mammal?\nA. frog\nB. bat", "B")
    assert problem.choices == ("frog", "bat")


def test_the_whole_file_decides_what_a_number_means(read):
    def letters(*answers, **settings):
        items = [{"question": f"q{n}", "choices": ["3", "2", "1"], "answer": a} for n, a in enumerate(answers)]
        found = read(*items, **settings)
        return "".join(one.answer for one in found.problems), len(found.warnings)

    assert [letters(0, 2), letters(1, 2), letters("1", "3")] == [("AC", 0), ("BC", 1), ("CA", 1)]
    assert letters(1, 2, choice_answer="index_from_1") == ("AB", 0)
    with pytest.raises(DgpoError, match=r"line 2: the answer '7' is none of the options.*data\.skip_invalid"):
        letters(0, 7)


def test_columns_that_only_look_like_options_are_left_out(read):
    for columns in ({"A": 4, "B": 3}, {"options": ["fast", "short"]}):
        found = read({"question": "What is 4 mod 3?", "answer": 1 if "A" in columns else 7} | columns)
        assert (found.problems[0].question, found.unused) == ("What is 4 mod 3?", list(columns))


def test_several_right_options(read):
    row = {"question": "If A = 2 and B = 4, which are even?", "choices": [2, 4, 5.5], "answer": [0, 1]}
    (any_one,), (every,) = (read(row, answer_list=meaning).problems for meaning in ("any", "all"))
    assert (any_one.accepted, every.answer) == (("A", "B"), "A, B") and every.question.endswith("C. 5.5")


def test_a_role_that_the_template_leaves_out_is_named(read, qwen):
    turns = [{"role": "developer", "content": "RULE"}, user("q"), {"role": "tool", "content": "RESULT"}]
    (warning,) = qwen.ignored(read({"prompt": turns, "answer": 1}).problems)
    assert warning.endswith("with the role developer")


def test_options_are_given_once_and_where_the_template_says(read):
    row = {"question": "Which?", "choices": ["x", "y"], "answer": "A"}
    placed = read(row, prompt_template="{choices}\n{question}", template_columns=["choices"])
    assert placed.problems[0].question == "A. x\nB. y\nWhich?"
    assert read(row | {"question": "Which? (A) x (B) y"}).problems[0].question == "Which? (A) x (B) y"
    assert len(read(row, row | {"choices": ["z", "y"]}).problems) == 2
    unwanted = read(row, choices_column="none")
    assert unwanted.problems[0].question == "Which?" and "without choices" in unwanted.warnings[0]


def test_templates_and_system_prompts_name_columns(read):
    row = {"nums": [2, 5], "note": "{nums}", "role": "Be brief.", "answer": 7, "id": 1}
    settings = {"prompt_template": "Add {nums} {note} {id} \\boxed{}", "system_prompt": "{role}"}
    found = read(row, **settings, template_columns=["nums", "note", "role"])
    assert found.problems[0].messages == (("system", "Be brief."), ("user", "Add [2, 5] {nums} {id} \\boxed{}"))
    assert found.unused == ["id"] and "{id} stays in the template" in found.warnings[0]
    with pytest.raises(DgpoError, match="there is no column nums; the columns are question"):
        read({"question": "q", "answer": 1}, prompt_template="{nums}", template_columns=["nums"])
    with pytest.raises(DgpoError, match="lists nums, but"):
        make_config({"output_dir": "-", "model": {"path": "-"}, "data": {"train": "-", "template_columns": "nums"}})


@pytest.mark.parametrize(
    ("row", "settings", "question", "warning"),
    [
        ({}, {"prompt_template": "{question} /no_think"}, BOXED + " /no_think", None),
        ({}, {"prompt_template": "dapo"}, BOXED, "1 row(s) ask for a form of answer in their own words"),
        ({"prompt": "<|im_start|>a"}, {"prompt_template": "{question}!"}, "<|im_start|>a", "is not applied"),
        *(({"prompt": text}, {}, BOXED, None) for text in (json.dumps([user(BOXED)]), repr([user(BOXED)]))),
        ({"answer": '["a", "b"]'}, {}, BOXED, "looks like a list"),
        ({"prompt": '[{"a": 1}] is a list'}, {}, '[{"a": 1}] is a list', None),
        ({"images": ["a.png"]}, {}, BOXED, "will not see the column images"),
        ({"answer": {"numbers": [2, 5], "target": 7}}, {}, BOXED, "drops its numbers"),
        ({"system": "Be brief."}, {}, BOXED, "data.system_prompt: '{system}'"),
        ({"prompt": [{"role": "system", "content": "s"}, user("q")]}, {"system_prompt": "t"}, "q", "is not added"),
    ],
)
def test_nothing_is_dropped_without_a_word(read, row, settings, question, warning):
    found = read({"prompt": BOXED, "answer": "3"} | row, **settings)
    assert found.problems[0].question == question
    assert [warning in text for text in found.warnings] == [True] * bool(warning)


def test_a_list_of_answers_means_any_or_all(read):
    row = {"question": "q", "answer": ["Amsterdam", "Mokum"]}
    assumed, said, every = read(row), read(row, answer_list="any"), read(row, answer_list="all")
    assert assumed.problems[0].accepted == ("Amsterdam", "Mokum") and "any one of them" in assumed.warnings[0]
    assert (said.problems, said.warnings, every.problems[0].answer) == (assumed.problems, [], "Amsterdam, Mokum")


def test_one_odd_entry_of_a_list_of_answers_does_not_refuse_the_file(read):
    found = read({"question": "q", "answer": ["times", "*", "", None, "$$"]}, answer_list="any")
    assert found.problems[0].accepted == ("times", "*") and "unreadable entry" in found.warnings[0]
    for answer, meaning in ((["", None], "any"), (["times", ""], "all")):
        with pytest.raises(DgpoError, match="the answer is empty"):
            read({"question": "q", "answer": answer}, answer_list=meaning)


@pytest.mark.parametrize(
    "bad", ['{"prompt": "b"', '{"prompt": "", "answer": 1}', "[1]", '{"prompt": "\\ud800", "answer": 1}']
)
def test_an_error_about_a_row_names_the_setting_that_skips_it(tmp_path, bad):
    (tmp_path / "d.jsonl").write_text('{"prompt": "a", "answer": 1}\n' + bad)
    with pytest.raises(DgpoError, match=r"line 2: .*data\.skip_invalid=true"):
        read_problems([tmp_path / "d.jsonl"], DataConfig())
    found = read_problems([tmp_path / "d.jsonl"], DataConfig(skip_invalid=True))
    assert (len(found.problems), found.invalid) == (1, 1)


def test_rows_differ_only_by_the_columns_that_the_reward_reads(read):
    items = [{"prompt": "p", "answer": 1, "tests": [n % 2 + 0.5], "id": n} for n in range(4)]
    some, every = Needs(False, True, columns=frozenset({"tests"})), Needs(False, True, every_column=True)
    assert [len(read(*items, needs=needs).problems) for needs in (Needs(False, True), some, every)] == [1, 2, 4]
    assert [one.row for one in read(*items, needs=some).problems] == [{"tests": [0.5]}, {"tests": [1.5]}]
    assert read({"prompt": "p"}, {"prompt": "q", "x": 1}, needs=every).problems[0].row == {"prompt": "p", "x": None}


@pytest.mark.parametrize("form", ["jsonl", "parquet", "text"])
def test_tools_and_tool_calls_reach_the_real_template(qwen, tmp_path, form):
    call = {"type": "function", "function": {"name": "weather", "arguments": {"city": "Oslo"}}}
    turns = [
        user("Rain?"),
        {"role": "assistant", "content": "", "tool_calls": [call]},
        {"role": "tool", "content": "dry"},
    ]
    row, path = {"messages": turns, "tools": [WEATHER, CLOCK], "answer": "dry"}, tmp_path / "d.jsonl"
    expected = qwen.backend.apply_chat_template(turns, tools=row["tools"], add_generation_prompt=True, tokenize=False)
    if form == "text":  # as OpenAI's interface has it
        spelt = {
            "role": "assistant",
            "content": None,
            "tool_calls": [call | {"function": call["function"] | {"arguments": '{"city": "Oslo"}'}}],
        }
        row |= {"messages": json.dumps([turns[0], spelt, turns[2]]), "tools": json.dumps(row["tools"])}
    if form == "parquet":
        pq.write_table(pa.Table.from_pylist([row]), path := tmp_path / "d.parquet")
    else:
        write_rows(path, [row])
    (problem,) = read_problems([path], DataConfig()).problems
    found = qwen.render(problem, True)[0]
    assert '<tool_call>\n{"name": "weather", "arguments": {"city": "Oslo"}}' in found and "null" not in found
    assert (found == expected or form == "parquet") and sorted(found) == sorted(expected)  # Parquet may reorder keys
    assert qwen.ignored([problem]) == []


THINKER = "{% for m in messages %}[{{ m.content }}]{% endfor %}>{{ '<think>\n' if enable_thinking is not false }}"


def test_options_reach_the_template_and_an_open_thinking_block_is_noticed(read, tiny_model):
    problems = read({"prompt": "Use <think> tags.", "answer": 1, "tools": [WEATHER]}).problems
    for options, end in (({}, "><think>\n"), ({"enable_thinking": False, "thinkng": 1}, "]>")):
        tokenizer = templated(tiny_model, THINKER, chat_template_options=options)
        (prompt,) = tokenizer.encode(problems, True)
        assert tokenizer.decode(prompt.ids).endswith(end) and prompt.thinking == (not options)
    assert tokenizer.ignored(problems) == ["the model's chat template does not use thinkng, tools"]


def test_a_last_assistant_turn_can_be_continued(read, qwen, monkeypatch):
    turns = [user("Legs of 3 cats?"), {"role": "assistant", "content": "Let me think.\n<think>"}]
    assert "data.continue_assistant=true" in read({"prompt": turns, "answer": 12}).warnings[0]
    monkeypatch.setattr(qwen, "settings", DataConfig(continue_assistant=True))
    (prompt,) = qwen.encode(read({"prompt": turns, "answer": 12}, continue_assistant=True).problems, True)
    expected = qwen.backend.apply_chat_template(turns, continue_final_message=True, return_dict=False)
    assert prompt.ids.tolist() == expected and prompt.thinking and prompt.problem.question == "Legs of 3 cats?"


def test_a_template_does_not_see_todays_date(read, tiny_model):
    problems, template = read({"prompt": "q", "answer": 1}).problems, "{{ strftime_now('%d %b %Y %H:%M') }}"
    usual, chosen = templated(tiny_model, template), templated(tiny_model, template, chat_template_date="2031-05-06")
    assert [one.render(problems[0], True)[0] for one in (usual, chosen)] == ["01 Jan 2026 00:00", "06 May 2031 00:00"]
    assert "prints today's date" in usual.ignored(problems)[0] and not chosen.ignored(problems)


def test_a_base_model_also_stops_at_the_end_of_a_turn(public_data, tmp_path):
    folder = Path(
        shutil.copytree(public_data / "models/Qwen2.5-7B-Instruct", tmp_path / "base", copy_function=shutil.copyfile)
    )
    shutil.copyfile(public_data / "models/Qwen2.5-7B/config.json", folder / "config.json")
    (folder / "generation_config.json").unlink()
    settings = json.loads((folder / "tokenizer_config.json").read_text())
    (folder / "tokenizer_config.json").write_text(json.dumps(settings | {"eos_token": "<|endoftext|>"}))
    tokenizer = Tokenizer(folder)
    assert (tokenizer.end_ids(), tokenizer.end_of_turn()) == ([151643], [151645])
    tokenizer.settings = DataConfig(chat_template=False)
    assert tokenizer.end_of_turn() == []


def test_the_grader_sees_tags_that_are_special_tokens(tiny_model, tmp_path):
    backend = Tokenizer(tiny_model).backend
    backend.add_tokens(["<think>", "</think>"], special_tokens=True)
    backend.save_pretrained(tmp_path)
    ids = np.array([*backend.encode("<think>1</think>2"), backend.eos_token_id])
    assert (Tokenizer(tmp_path).decode(ids), Tokenizer(tmp_path).decode_with_tags(ids)) == ("12", "<think>1</think>2")


def test_svamp_mmlu_and_minerva(public_data):
    svamp, mmlu = public_data / "tasks/svamp.jsonl", public_data / "tasks/mmlu_stem.jsonl"
    found = read_problems([svamp], DataConfig(prompt_template="{Body} {question}", template_columns="Body"))
    expected = [(f"{row['Body']} {row['Question']}", str(int(row["Answer"]))) for row in rows(svamp)]
    assert [(one.question, one.answer) for one in found.problems] == expected and len(expected) == 1000

    found = read_problems([mmlu], DataConfig())
    right = {(row["question"], str(row["choices"][row["answer"]]).strip()) for row in rows(mmlu)}
    posed = {(one.question.rpartition("\nA. ")[0], one.choices["ABCD".index(one.answer)]) for one in found.problems}
    assert posed == right and (found.rows, found.conflicts, found.warnings) == (3018, 0, [])

    found = read_problems([public_data / "math/minerva.jsonl"], DataConfig())
    assert (found.rows, found.problems[0].answer) == (272, "1.6")


def test_a_list_of_all_answers_and_a_row_of_bits_are_graded_as_their_question_means(read):
    def accepts(row, said, **settings):
        (problem,) = read(row, **settings).problems
        return is_correct(f"Answer: {said}", problem.accepted or problem.answer, question=problem.question)

    assert accepts({"question": "Name two primes.", "answer": [2, 3]}, "3, 2", answer_list="all")
    assert not accepts({"question": "Sort 3 and 2.", "answer": [2, 3]}, "3, 2", answer_list="all")
    bits = {"question": "Write 3 with three bits.", "answer": "011"}
    assert accepts(bits, "011") and not accepts(bits, "11")
    assert accepts({"question": "Add 5 and 6.", "answer": "011"}, "11")
