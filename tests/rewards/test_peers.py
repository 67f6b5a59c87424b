"""Rewards from verl's and TRL's own packages, and the Countdown example, in runs on public data."""

import json
import os
import subprocess
import sys

import pytest
import torch
from support import ROOT
from support.checkpoints import make_checkpoint
from support.needs import missing
from support.ranks import dgpo, rows, write_rows
from transformers import AutoModelForCausalLM, AutoTokenizer

pytestmark = pytest.mark.heavy
PEERS = ROOT / ".venv-rewards"
DIRECTLY = """
import json, sys
from trl.rewards import accuracy_reward, think_format_reward
from verl.utils.reward_score import default_compute_score, gsm8k
for text, truth in json.load(sys.stdin):
    talk = [[{"role": "assistant", "content": text}]]
    found = gsm8k.compute_score(text, truth, format_score=0.1), default_compute_score("openai/gsm8k", text, truth)
    print(json.dumps([*found, *think_format_reward(talk), *accuracy_reward(talk, [f"${truth}$"])]))
"""


def speaker(folder, phrases):
    """A model whose tokens are whole phrases, and which picks among them and its end token evenly."""
    make_checkpoint(folder, tokenizer=True, vocab_size=326, max_position_embeddings=1024, tie_word_embeddings=False)
    tokenizer, model = AutoTokenizer.from_pretrained(folder), AutoModelForCausalLM.from_pretrained(folder)
    tokenizer.add_tokens(phrases)
    with torch.no_grad():
        model.model.embed_tokens.weight[:, 0], model.model.norm.weight[0] = 100, 1
        model.lm_head.weight.zero_()[[*tokenizer.convert_tokens_to_ids(phrases), tokenizer.eos_token_id], 0] = 2
    tokenizer.save_pretrained(folder)
    model.save_pretrained(folder)
    return tokenizer


def run(folder, recipe, *overrides, **options):
    small = "rollout={group_size: 8, max_response_tokens: 3, record: true}", "train={steps: 1, prompts_per_step: 8}"
    model = f"model={{path: {folder}/model, dtype: float32}}"
    result = dgpo("train", ROOT / recipe, f"output_dir={folder}/run", model, *small, *overrides, cwd=ROOT, **options)
    assert result.returncode == 0, result.stderr
    (metrics,) = rows(folder / "run/metrics.jsonl")
    assert metrics["grad_norm"] > 0 and metrics["reward/errors"] == metrics["reward/timeouts"] == 0
    return rows(folder / "run/rollouts.jsonl")


def test_they_give_the_same_rewards_in_a_run_as_when_called_directly(public_data, tmp_path):
    if not (PEERS / "installed").exists():
        missing("verl and TRL are not installed; `make test-heavy` installs them")
    tokenizer = speaker(tmp_path / "model", ["<think>hm</think>", "#### 18", "#### 3", "\\boxed{18}"])
    truths = {row["question"]: row["answer"].split("#### ")[1] for row in rows(public_data / "gsm8k/test.jsonl")[:2]}
    items = [
        {
            "data_source": "openai/gsm8k",
            "prompt": [{"role": "user", "content": question}],
            "reward_model": {"ground_truth": truth},
            "solution": f"${truth}$",
        }
        for question, truth in truths.items()
    ]
    functions = [
        {"function": "verl.utils.reward_score.gsm8k:compute_score", "options": {"format_score": 0.1}},
        "verl.utils.reward_score:default_compute_score",
        {"function": "trl.rewards:think_format_reward", "weight": 0.5},
        "trl.rewards:accuracy_reward",
    ]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(PEERS)])}
    overrides = f"data.train={write_rows(tmp_path / 'd.jsonl', items)}", f"reward={{function: {functions}, workers: 1}}"
    recorded = run(tmp_path, "examples/dapo_math.yaml", *overrides, env=environment)

    asked = [
        (tokenizer.decode(row["response_ids"], skip_special_tokens=True), truths[tokenizer.decode(row["prompt_ids"])])
        for row in recorded
    ]
    options = {"input": json.dumps(asked), "env": environment, "capture_output": True, "text": True, "check": True}
    direct = list(map(json.loads, subprocess.run([sys.executable, "-c", DIRECTLY], **options).stdout.splitlines()))
    names = "compute_score", "default_compute_score", "think_format_reward", "accuracy_reward"
    assert [[row["parts"][name] for name in names] for row in recorded] == direct
    assert [row["reward"] for row in recorded] == pytest.approx([a + b + c / 2 + d for a, b, c, d in direct])
    assert all(len(set(column)) > 1 for column in zip(*direct, strict=True))


def test_countdown_trains_with_a_reward_that_reads_its_numbers(public_data, tmp_path):
    import pyarrow.parquet as pq

    pq.write_table(pq.read_table(public_data / "tasks/countdown.parquet").slice(0, 2), tmp_path / "d.parquet")
    solutions = {"[79, 17, 60]": "<answer>79-60+17</answer>", "[11, 34, 82, 80]": "<answer>(82-80)*11+34</answer>"}
    tokenizer = speaker(tmp_path / "model", list(solutions.values()))
    for row in run(tmp_path, "examples/countdown.yaml", f"data.train={tmp_path}/d.parquet"):
        prompt, response = (
            tokenizer.decode(row[key], skip_special_tokens=True) for key in ("prompt_ids", "response_ids")
        )
        (right,) = (text for numbers, text in solutions.items() if numbers in prompt)
        assert row["reward"] == (1 if response.endswith(right) else 0.1 if response else 0)
