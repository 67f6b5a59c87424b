"""Every spelling of a data file gives the same problems, or an error that names the cause."""

import csv
import gzip
import io
import json
import re
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import ROOT
from support.ranks import rows, write_rows

from megatron_dgpo.cli import main
from megatron_dgpo.config.schema import DataConfig
from megatron_dgpo.data.problems import Problem, read_problems
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards.inputs import Needs

PAIRS = [('caf\u00e9, "1";\n2', "25"), ("1\u2028+\x85\x0c1 \u4e2d", "18446744073709551617")]
EXPECTED = [Problem((("user", question),), answer) for question, answer in PAIRS]
ROWS = [{"question": question, "answer": answer} for question, answer in PAIRS]
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)


def table(header=("question", "answer"), body=PAIRS, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n"} | dialect).writerows([header, *body])
    return text.getvalue()


def parquet(items):
    sink = io.BytesIO()
    pq.write_table(pa.Table.from_pylist(items), sink)
    return sink.getvalue()


def arrow(items):
    sink, content = io.BytesIO(), pa.Table.from_pylist(items)
    with pa.ipc.new_stream(sink, content.schema) as stream:
        stream.write_table(content)
    return sink.getvalue()


def read(folder, name, content, graded=True, **settings):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_problems([folder / name], DataConfig(**settings), Needs(built_in=graded, own=not graded))


VERL = [{"prompt": [{"role": "user", "content": q}], "reward_model": {"ground_truth": a}} for q, a in PAIRS]
FORMS = {
    "plain.jsonl": LINES,
    "marked.JSONL": LINES.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    "wide.jsonl": LINES.encode("utf-16"),
    "unmarked-wide.jsonl": LINES.encode("utf-16-be"),
    "packed.jsonl.gz": gzip.compress(LINES.encode()),
    "lines.json": LINES,
    "list.json": json.dumps(ROWS, indent=2),
    "wrapped.json": json.dumps({"version": 1, "data": ROWS}),
    "columns.json": json.dumps({key: [row[key] for row in ROWS] for key in ROWS[0]}),
    "pandas.json": json.dumps({key: {n: row[key] for n, row in enumerate(ROWS)} for key in ROWS[0]}),
    "numbers.json": json.dumps([{"Problem": q, "Expected Answer": int(a)} for q, a in PAIRS]),
    "chat.json": json.dumps(
        [
            {"conversations": [{"from": "human", "value": q}, {"from": "gpt", "value": f"\\boxed{{{a}}}"}]}
            for q, a in PAIRS
        ]
    ),
    "list.jsonl": json.dumps(ROWS, indent=1),
    "split.json": json.dumps({"columns": list(ROWS[0]), "index": [0, 1], "data": PAIRS}),
    "saved.arrow": arrow(ROWS),
    "verl.parquet": parquet(VERL),
    "packed.parquet.gz": gzip.compress(parquet(ROWS)),
    "decimal.parquet": parquet([{"problem": q, "answer": Decimal(a)} for q, a in PAIRS]),
    "plain.csv": table(),
    "excel.csv": ("sep=;\n" + table(delimiter=";") + ";\n").replace("\n", "\r\n").encode("utf-8-sig"),
    "titled.csv": "Problem\nExported today,\n\n" + table((" QUESTION", "Answer ")),
    "wide.tsv": table(delimiter="\t").encode("utf-16"),
    "flattened.csv": table(
        ("prompt", "reward_model"), [(repr(r["prompt"]), json.dumps(r["reward_model"])) for r in VERL]
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_reads_alike(tmp_path, name):
    found = read(tmp_path, name, FORMS[name])
    assert (found.problems, found.rows) == (EXPECTED, 2)


def test_a_code_page_is_named_not_guessed(tmp_path):
    content = table(body=[("a", 1), ("\u4e2d\u6587", 2)]).encode("gbk")
    with pytest.raises(DgpoError, match=r"line 3: the text is not UTF-8; .* data\.encoding"):
        read(tmp_path, "d.csv", content)
    assert read(tmp_path, "d.csv", content, encoding="gbk").problems[1].question == "\u4e2d\u6587"
    assert read(tmp_path, "d.csv", table(), encoding="gbk").problems == EXPECTED


@pytest.mark.parametrize(
    ("spelt", "answer"),
    [
        *((spelt, "25") for spelt in ("025", 25.0, "25.0", r"$\boxed{25}$", r"25^\circ")),
        *((spelt, spelt) for spelt in (r"25 \text{ cm}^2", r"\$25", r"2.5 \times 10^3", "100 200")),
        *((spelt, "25") for spelt in ("5 * 5\n#### 25", ["25"], {"value": 25, "unit": "m"}, "so it is\nAnswer: 25.")),
        ("36,108", "36,108"),
        ("2 m", "2 m"),
        (r"$x=\boxed{2}$ or $x=\boxed{3}$. To check our answer: 5+1=6.", "2, 3"),
        (1e-05, "0.00001"),
        (r"\frac{\pi}{2}", r"\frac{\pi}{2}"),
        ("1, 2", "1, 2"),
        ("2 million", "2 million"),
    ],
    ids=str,
)
def test_answers_as_files_spell_them(tmp_path, spelt, answer):
    assert read(tmp_path, "d.jsonl", json.dumps({"prompt": "x", "answer": spelt})).problems[0].answer == answer


def test_a_reward_of_the_users_gets_the_answers_as_they_are(tmp_path):
    lines = "\n".join(json.dumps({"prompt": "x", "answer": answer}) for answer in ("025", {"tests": [1.5]}, None))
    assert [one.answer for one in read(tmp_path, "d.jsonl", lines, graded=False).problems] == [
        "025",
        '{"tests": [1.5]}',
        "",
    ]


def test_named_columns_win(tmp_path):
    lines = "\n".join(json.dumps({"prompt": "x", "answer": 0, "q": q, "a": {"b": a}}) for q, a in PAIRS)
    assert read(tmp_path, "d.jsonl", lines, prompt_column="q", answer_column="a.b").problems == EXPECTED


GOOD = '{"prompt": "a", "answer": 1}\n'


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("d.jsonl", "", "has no rows"),
        ("d.doc", "a", "a data file must be"),
        ("d.jsonl", GOOD + '{"prompt"', "line 2: not valid JSON"),
        ("d.jsonl", "[1]", "one JSON object"),
        ("d.jsonl", '{"text": "a", "y": 1}', "the columns are text, y. Name it with data.prompt_column"),
        ("d.jsonl", '{"prompt": "a"}', "data.answer_column"),
        ("d.jsonl", '{"question": "a", "problem": "b", "answer": 1}', "either question or problem"),
        ("d.jsonl", '{"prompt": "a", "answer": 1, "gold": 2}', "either answer or gold"),
        ("d.jsonl", GOOD + '{"prompt": "b", "solution": 2}', "line 2: the answer is empty"),
        ("d.jsonl", '{"prompt": "a", "answer": 1, "answer": 2}', "given twice"),
        ("d.jsonl", '{"prompt": "a", "answer": NaN}', "the answer is nan"),
        ("d.jsonl", '{"prompt": "a", "answer": 1e-999999999}', "the answer is 1E-999999999"),
        ("d.jsonl", '{"prompt": "a", "answer": [[1], [2]]}', "one text or number"),
        ("d.jsonl", '{"problem": "a", "solution": "Add 3 and 4 to get it. The answer is 7."}', "is a solution with no"),
        ("d.jsonl", '{"problem": "a", "solution": "\\\\boxed{4}", "label": "algebra"}', "either solution or label"),
        ("d.jsonl", '{"prompt": "a", "answer": 1.2345678901e+19}', "too large to be exact"),
        ("d.csv", "question,answer,source\nWhat is f(1,2)?,7", "unmatched bracket"),
        ("d.jsonl", '{"prompt": " ", "answer": 1}', "the prompt is empty"),
        ("d.jsonl", '{"prompt": "\\ud800", "answer": 1}', "surrogate"),
        ("d.jsonl", '{"prompt": ["a"], "answer": 1}', "role and a content"),
        ("d.jsonl", '{"x": ' + "[" * 70 + "]" * 70 + "}", "nested more than 64"),
        ("d.json", "[" * 10**6, "nested more than 64"),
        ("d.jsonl.gz", gzip.compress(b"a" * 2**25, mtime=0), "line 1: the line is past the limit"),
        ("d.jsonl.gz", gzip.compress(GOOD.encode() * 99, mtime=0)[:-9], "cannot read"),
        ("d.json", "[\n{},\n{,}]", "line 3: not valid JSON"),
        ("d.parquet", "not parquet", "as Parquet"),
        ("d.parquet", parquet([{"prompt": "a", "answer": 2.0**64}]), "too large to be exact"),
        ("d.parquet", parquet([{"x": "a", "y": 1}]), "the columns are x, y"),
        ("d.csv", 'question,answer\n"a\nb",1\nc, d,2', "line 4: 3 cells under a header of 2"),
        ("d.csv", 'question,answer\n"a,1\nb,2', "line 2: not valid CSV"),
        ("d.csv", "question,answer,Answer\na,1,2", "the column answer twice"),
        ("d.csv", "question;answer\na;1,5", "line 2: in a file with semicolons"),
        ("d.csv", "question,answer\na,1.84467E+19", "a spreadsheet has rounded"),
        ("d.csv", "question,answer\na,2-Jan", "a spreadsheet's error, date"),
        ("d.csv", "q;a\n1;2", "the columns are q, a"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_refusals(tmp_path, name, content, message):
    with pytest.raises(DgpoError, match=re.escape(message)):
        read(tmp_path, name, content)


def test_float32_answers_keep_their_short_form(tmp_path):
    pq.write_table(pa.table({"prompt": ["a"], "answer": pa.array([0.1], pa.float32())}), tmp_path / "d.parquet")
    assert read_problems([tmp_path / "d.parquet"], DataConfig()).problems[0].answer == "0.1"


def test_what_is_left_out_is_said(tmp_path):
    found = read(tmp_path, "d.csv", "Body,Question,Answer\nx,a,1\nx,b,\n,Total,1", skip_invalid=True)
    assert (found.rows, len(found.problems)) == (3, 2)
    expected = ("without Body", "1 invalid row(s) are left out, the first at line 3", "a spreadsheet's total")
    assert all(text in warning for text, warning in zip(expected, found.warnings, strict=True))


def test_repeats_are_merged_and_conflicts_named(tmp_path):
    found = read(tmp_path, "d.csv", "question,answer\na,1\nb,7\na,2\na,02\nb,7.0")
    assert ([one.answer for one in found.problems], found.rows, found.conflicts) == (["2", "7"], 5, 1)
    assert re.search(r"'1' \(.*line 2\) against '2' \(.*line 4\)", found.warnings[0])


@pytest.mark.parametrize("template", ["dapo", "boxed", "Q: {question} {A}:"])
def test_a_template_is_applied_once(tmp_path, template):
    once = read(tmp_path, "d.jsonl", LINES, prompt_template=template).problems
    assert all(question in one.question != question for (question, _), one in zip(PAIRS, once, strict=True))
    both = LINES + "\n".join(json.dumps({"question": one.question, "answer": one.answer}) for one in once)
    assert read(tmp_path, "d.jsonl", both, prompt_template=template).problems == once


def test_folders_globs_and_hub_ids(tmp_path, monkeypatch):
    repository = tmp_path / "datasets--org--sums"
    folder = repository / "snapshots" / ("0" * 40)
    for part in (folder / "data", repository / "refs"):
        part.mkdir(parents=True)
    (repository / "refs/main").write_text("0" * 40)
    (folder / "dataset_info.json").write_text("{}")
    for name in ("train-0", "train-1", "test-0"):
        write_rows(folder / f"data/{name}.jsonl", [{"prompt": name, "answer": 1}])
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))

    def questions(source, held_out=False):
        return [one.question for one in read_problems([Path(source)], DataConfig(), held_out=held_out).problems]

    assert questions(folder) == questions("org/sums") == ["train-0", "train-1"]
    assert questions(folder, True) == questions("org/sums/data/test-0.jsonl") == ["test-0"]
    assert questions(folder / "**/*-0.*") == ["test-0", "train-0"]
    assert "and not data/test-0.jsonl" in read_problems([folder], DataConfig()).warnings[0]
    with pytest.raises(DgpoError, match="hub did not supply it"):
        questions("org/absent")


PUBLIC = {
    "aime/aime24_qwen.jsonl": (30, 30),
    "aime/aime24_dapo_x32.parquet": (960, 30),
    "aime/aime25_nemo.jsonl": (30, 30),
    "aime/aime25_oneshot.jsonl": (30, 30),
    "aime/aime25_justrl.parquet": (30, 30),
    "gsm8k/test.jsonl": (1319, 1319),
    "verifier/qwen_math_cot_100.jsonl": (100, 100),
    "dapo/dapo-math-17k.parquet": (17917, 17398),
}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_file_loads_with_no_settings(public_data, name, capsys):
    assert main(["data", str(public_data / name), "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["rows"], summary["unique"], summary["conflicts"]) == (*PUBLIC[name], 7 * name.startswith("dapo"))
    assert len(summary["examples"]) == 5 and all(one["prompt"] and one["answer"] for one in summary["examples"])


def test_the_command_renders_with_a_model(public_data, capsys):
    model = public_data / "models/Qwen2.5-7B-Instruct"
    assert (
        main(["data", str(public_data / "gsm8k/test.jsonl"), "--model", str(model), "data.max_prompt_tokens=200"]) == 0
    )
    output = capsys.readouterr().out
    assert "<|im_start|>assistant\n\n--- answer: 18\n" in output and "prompt tokens: min" in output
    assert "1319 prompt(s) do not ask" in output and "over 200 tokens" in output


def test_the_tool_prepares_the_recipes_data(public_data, tmp_path):
    sources = {
        "dapo-math-17k": "dapo/dapo-math-17k.parquet",
        "aime24": "aime/aime24_dapo_x32.parquet",
        "aime25": "aime/aime25_nemo.jsonl",
    }
    tool = ROOT / "tools/prepare_data.py"
    subprocess.run(
        [sys.executable, tool, *(f"--{k}={public_data / v}" for k, v in sources.items())], cwd=tmp_path, check=True
    )
    written = [rows(tmp_path / f"data/{name}.jsonl") for name in sources]
    assert list(map(len, written)) == [17398, 30, 30]
    assert (
        len({(text := part[0]["prompt"][0]["content"])[:170] + text[-60:] for part in written}) == 1
    )  # DAPO's wording
