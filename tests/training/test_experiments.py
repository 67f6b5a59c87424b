"""A mixture of sources, branches of it, and its samples as text."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from support.checkpoints import make_checkpoint, read_tensors
from support.ranks import rows, write_rows
from support.runs import train, untimed

from megatron_dgpo.cli import main
from megatron_dgpo.config.loading import dump_config, make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.training.job import prepare_job

REWARDS = Path(__file__).with_name("source_rewards.py")


@pytest.fixture(scope="module")
def finished(tmp_path_factory, tiny_model):
    folder = tmp_path_factory.mktemp("mixture")
    sums = write_rows(folder / "sums.jsonl", [{"q": f"{n}+1", "a": n + 1} for n in range(3)])
    words = write_rows(folder / "words.jsonl", [{"prompt": f"<b>{n}\x1b", "bonus": 100} for n in range(50)])
    of_sums = {"path": str(sums), "prompt_column": "q", "answer_column": "a", "prompt_template": "Sum: {question}"}
    of_words = {"path": str(words), "system_prompt": "Talk.", "reward": f"{REWARDS}:of_the_group"}
    settings = {
        "output_dir": str(folder / "run"),
        "model": {"path": str(tiny_model), "dtype": "float32"},
        "data": {
            "train": [of_sums | {"weight": 3}, of_words],
            "eval": {"sums": of_sums, "words": of_words | {"limit": 2}},
        },
        "reward": {"function": f"{REWARDS}:noise", "workers": 1},
        "rollout": {"group_size": 2, "max_response_tokens": 6, "top_k": 20},
        "train": {"steps": 4, "prompts_per_step": 4, "ppo_epochs": 2, "lr": 3e-3},
        "eval": {"samples": 1, "max_response_tokens": 3},
        "report": {"samples": 8},
        "checkpoint": {"every": 2},
    }
    assert train(settings) == 0
    return settings, folder / "run"


def test_each_source_has_its_share_its_prompt_and_its_reward(finished):
    samples, scores = rows(finished[1] / "samples.jsonl"), rows(finished[1] / "eval.jsonl")[-1]
    sums, words = ([row for row in samples if row["data_source"] == name] for name in ("sums", "words"))
    assert (len(sums), len(words)) == (24, 8)
    assert {(row["prompt"], row["answer"]) for row in sums} == {(f"Sum: {n}+1", str(n + 1)) for n in range(3)}
    assert all(abs(row["reward"]) <= 0.5 and "length" in row["parts"] for row in sums)
    assert all(row["prompt"].startswith("Talk.") for row in words) and {row["reward"] for row in words} == {102, 102.1}
    assert [row["advantage"] for row in words[:2]] == pytest.approx([0.5**0.5, -(0.5**0.5)], rel=1e-3)
    assert (scores["eval/words/problems"], scores["eval/words/reward"], scores["eval/sums/problems"]) == (2, 101, 3)
    assert scores["eval/sums/length_mean"] <= 3
    assert all(row["clip/fraction"] > 0 for row in untimed(finished[1]))  # only a second pass can be clipped


def test_a_branch_equals_the_unbroken_run_even_once_its_origin_is_gone(finished, tmp_path):
    settings, run = finished
    origin = shutil.copytree(run / "checkpoints/step-000002", tmp_path / "origin")
    # A model.path of other weights must not become the reference.
    branch = f"checkpoint.start_from={origin}", f"output_dir={tmp_path}/branch", f"model.path={run}/hf"
    assert train(settings, *branch, "train.steps=3") == 0
    shutil.rmtree(origin)
    assert train(settings, *branch) == 0
    torch.testing.assert_close(read_tensors(tmp_path / "branch/hf"), read_tensors(run / "hf"), rtol=0, atol=0)
    assert untimed(tmp_path / "branch") == untimed(run)[2:] and untimed(run)[2]["hellinger/mean"] > 0
    log = (tmp_path / "branch/console.log").read_text()
    assert "branching after step 2" in log and "resuming after step 3" in log and "has lost" not in log


def test_branches_that_would_mislead_are_refused_or_explained(finished, tmp_path):
    settings, run = finished
    origin, elsewhere = run / "checkpoints/step-000002", f"output_dir={tmp_path}/branch"
    other = make_checkpoint(tmp_path / "other", seed=1, tokenizer=True, vocab_size=326, num_hidden_layers=2)
    for overrides, message in [
        ([f"checkpoint.start_from={origin}"], "did not start from"),
        ([f"checkpoint.start_from={run}", elsewhere], "counts the 4 steps"),
        ([f"checkpoint.start_from={other}", elsewhere], "neither a checkpoint nor"),
        ([f"checkpoint.start_from={origin}", elsewhere, f"model.reference_path={other}"], "is not the one that"),
    ]:
        with pytest.raises(DgpoError, match=message):
            prepare_job(make_config(settings, overrides))
    notes = prepare_job(make_config(settings, [f"model.path={origin}", elsewhere])).notes
    assert any("it has become the reference" in note for note in notes)


def test_samples_are_filtered_and_stay_text(finished, tmp_path, capsys):
    def samples(*words):
        assert main(["samples", str(finished[1]), *words]) == 0
        return capsys.readouterr().out

    chosen = list(map(json.loads, samples("--step=2:3", "--wrong", "--last=0", "--json").splitlines()))
    assert (
        chosen
        == [row for row in rows(finished[1] / "samples.jsonl") if row["step"] in (2, 3) and row["reward"] <= 0]
        != []
    )
    text = samples("--step=1", "--source=words", "--grep=Talk")
    assert text.count("=== step 1") == 2 and "advantage +0.707" in text and "\x1b" not in text and "\\x1b" in text
    assert main(["report", str(finished[1]), f"--output={tmp_path}/page.html"]) == 0
    section = (tmp_path / "page.html").read_text().partition("<h2>Samples")[2]
    assert "Talk.\n\n&lt;b&gt;" in section and "<b>" not in section


def test_data_takes_a_configuration_and_eval_needs_none(finished, tmp_path, capsys, monkeypatch):
    (tmp_path / "c.yaml").write_text(dump_config(make_config(finished[0])))
    assert main(["data", str(tmp_path / "c.yaml"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["sources"]
    assert {name: one["unique"] for name, one in found.items()} == {
        "data.train.0": 3,
        "data.train.1": 50,
        "data.eval.sums": 3,
        "data.eval.words": 2,
    }
    assert found["data.eval.sums"]["examples"][0] == {"prompt": "Sum: 0+1", "answer": "1"}

    monkeypatch.chdir(tmp_path)
    write_rows(tmp_path / "quiz.jsonl", [{"prompt": "1+1", "answer": 2}])
    small = "eval={samples: 6, top_k: 1, max_response_tokens: 4}"
    assert main(["eval", "--model", str(finished[1]), "--data", "quiz.jsonl", small]) == 0
    (saved,) = tmp_path.glob("runs/eval/*/quiz.jsonl")
    assert len(rows(saved)) == 6 and len({row["response"] for row in rows(saved)}) == 1
