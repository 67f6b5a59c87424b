"""Whole runs of SFT and of distillation."""

import json

import pytest
import torch
from support import oracle
from support.checkpoints import make_checkpoint
from support.ranks import rows, write_rows
from support.runs import assert_same_run, train
from transformers import AutoTokenizer

from megatron_dgpo.cli import main
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.training.job import prepare_job

ROWS = [{"prompt": f"{n}+{n}=", "response": f"It is {2 * n}" + "!" * n} for n in range(10)]


@pytest.fixture
def settings(tmp_path, tiny_model):
    return {
        "output_dir": str(tmp_path / "run"),
        "model": {"path": str(tiny_model), "dtype": "float32"},
        "data": {"train": str(write_rows(tmp_path / "train.jsonl", ROWS[:7]))},
        "train": {"steps": 4, "prompts_per_step": 4, "lr": 3e-3},
    }


def test_sft_has_a_held_out_loss_keeps_its_best_and_resumes(tmp_path, settings):
    held_out = f"data.eval.few={write_rows(tmp_path / 'few.jsonl', ROWS[7:])}"
    own = "algorithm.name=sft", "parallel.data=2", held_out, "eval.every=2", "checkpoint.keep_best=eval/few/loss"
    own += "lora.rank=4", "rollout.temperature=0.5"  # SFT ignores the temperature
    assert train(settings, *own, "train.epochs=2") == 0  # 14 rows take four steps
    for steps in (2, 4):
        assert train(settings, *own, f"train.steps={steps}", f"output_dir={tmp_path}/resumed") == 0
    assert_same_run(tmp_path / "run", tmp_path / "resumed")

    model, tokenizer, losses = oracle.load(tmp_path / "run/hf"), AutoTokenizer.from_pretrained(tmp_path / "run/hf"), []
    for row in ROWS[7:]:
        prompt, reply = tokenizer.encode(row["prompt"]), [*tokenizer.encode(row["response"]), tokenizer.eos_token_id]
        logits = oracle.response_logits(model, {"prompt_ids": prompt, "response_ids": reply})
        losses.append(torch.nn.functional.cross_entropy(logits, torch.tensor(reply), reduction="none"))
    scores = [row["eval/few/loss"] for row in rows(tmp_path / "run/eval.jsonl")]
    assert scores[-1] == pytest.approx(torch.cat(losses).mean().item(), rel=1e-5) and scores == sorted(scores)[::-1]
    assert json.loads((tmp_path / "run/best/best.json").read_text())["step"] == 4
    assert main(["report", str(tmp_path / "run"), f"--output={tmp_path}/page.html"]) == 0
    assert "few, held-out loss" in (tmp_path / "page.html").read_text()


def test_distillation_needs_no_answers_and_reports_those_that_there_are(tmp_path, settings):
    teacher = make_checkpoint(tmp_path / "teacher", seed=1, tokenizer=True, vocab_size=384, hidden_size=96)
    own = "algorithm.name=distill", f"model.reference_path={teacher}", "rollout={group_size: 1, max_response_tokens: 8}"
    assert train(settings, *own, "train={steps: 12, prompts_per_update: 2}") == 0
    metrics = rows(tmp_path / "run/metrics.jsonl")
    assert metrics[-1]["kl/exact"] < 0.8 * metrics[0]["kl/exact"]
    assert "reward/accuracy" not in metrics[0] and "warning" not in (tmp_path / "run/console.log").read_text()

    write_rows(tmp_path / "train.jsonl", [{"prompt": "1+1=", "answer": 2}, {"prompt": "Tell me a story."}])
    assert train(settings, *own, "train.steps=1", "lora.rank=2", f"output_dir={tmp_path}/graded") == 0
    (found,) = rows(tmp_path / "graded/metrics.jsonl")
    assert found["grad_norm"] > 0
    assert (found["reward/accuracy"], found["reward/mean"], found["reward/unscored"]) == (0, -1, 2)


def test_a_teacher_with_another_tokenizer_is_refused(tmp_path, settings):
    teacher = make_checkpoint(tmp_path / "teacher", tokenizer=True, vocab_size=326)
    own, larger = ["algorithm.name=distill", f"model.reference_path={teacher}"], AutoTokenizer.from_pretrained(teacher)
    larger.add_tokens(["<think>"])
    larger.save_pretrained(other := make_checkpoint(tmp_path / "other", vocab_size=326))
    with pytest.raises(DgpoError, match=r"another tokenizer.*<think>"):
        prepare_job(make_config(settings, [*own, f"model.reference_path={other}"]))
    content = json.loads((teacher / "tokenizer.json").read_text())
    ids = content["model"]["vocab"]
    ids["a"], ids["b"] = ids["b"], ids["a"]
    (teacher / "tokenizer.json").write_text(json.dumps(content))
    with pytest.raises(DgpoError, match=r"another tokenizer.*2 ids differ"):
        prepare_job(make_config(settings, own))
