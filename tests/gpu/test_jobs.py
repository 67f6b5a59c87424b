"""Whole jobs on a GPU: learning the demo's task, a kill and a resume, and the doctor."""

import json
import os
import signal
import time

import pytest
import torch
from gpu.test_gradients import WIDE_HEADS
from support import ROOT, gpu
from support.checkpoints import make_checkpoint, read_tensors
from support.oracle import relative_error
from support.ranks import dgpo, rows
from support.runs import train
from support.scenario import random_rollouts, replay_settings
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from megatron_dgpo.commands.demo.build import build_demo
from megatron_dgpo.commands.demo.settings import demo_settings
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.convert import convert

pytestmark = pytest.mark.gpu
DEVICE = "cuda" if gpu.IS_REAL else "cpu"  # a command's own processes do not see the pretended GPU


def run_command(*arguments):
    """Returns the output and the warnings. torch's C++ warnings are shown, as they are on a machine with a GPU."""
    result = dgpo(*arguments, env=os.environ | {"TORCH_CPP_LOG_LEVEL": "WARNING"})
    print(result.stdout, result.stderr)
    assert result.returncode == 0, result.stderr
    without_dns = "The hostname of the client socket cannot be retrieved"
    return result.stdout, [line for line in result.stderr.splitlines() if without_dns not in line]


def sampled_accuracy(folder, problems):
    """Uses only transformers, and grades by the response's last line."""
    model, tokenizer = AutoModelForCausalLM.from_pretrained(folder), AutoTokenizer.from_pretrained(folder)
    prompts = tokenizer([row["prompt"] for row in problems], return_tensors="pt")
    torch.manual_seed(0)
    texts = tokenizer.batch_decode(
        model.generate(**prompts, max_new_tokens=24, do_sample=True), skip_special_tokens=True
    )
    right = [text.endswith(f"Answer: {row['answer']}") for text, row in zip(texts, problems, strict=True)]
    return sum(right) / len(right)


def test_the_demo_task_is_learnt(tmp_path):
    """The run is in bf16, and transformers must sample as well from its export."""
    build_demo(tmp_path, seed=0)
    (tmp_path / "config.yaml").write_text(json.dumps(demo_settings(tmp_path)))
    overrides = "model.dtype=bfloat16", "parallel={tensor: 1, pipeline: 1}", "eval.every=null"
    output, warnings = run_command("train", tmp_path / "config.yaml", *overrides)
    assert f"in bfloat16 on 1 {DEVICE} rank(s)" in output
    before, after = (row["eval/heldout/avg"] for row in rows(tmp_path / "eval.jsonl"))
    assert before < 0.45 and after > 0.7
    assert max(row["rollout/logprob_gap"] for row in rows(tmp_path / "metrics.jsonl")) < 0.05
    assert sampled_accuracy(tmp_path / "hf", rows(tmp_path / "heldout.jsonl")) > 0.65
    assert warnings == []


def _die_in_step_four(job):
    """The last rank dies between a backward pass and its optimizer step, once step 2's checkpoint is complete."""
    from megatron_dgpo.models.mcore.policy import Policy

    def step(self, lr, real=Policy.step):
        if self.updates == 3 and torch.distributed.get_rank() == 1:
            while not (job.config.output_dir / "checkpoints/step-000002").exists():
                time.sleep(0.05)
            os.kill(os.getpid(), signal.SIGKILL)
        return real(self, lr)

    Policy.step = step


def test_a_killed_run_ends_like_an_unbroken_one(tmp_path):
    """A GPU need not repeat its last bits, so the two runs' changes of the fp32 main parameters are compared."""
    settings = replay_settings(tmp_path, random_rollouts(steps=4, groups=2), **WIDE_HEADS)
    common = "model={dtype: bfloat16, layer_spec: torch}", "parallel.data=2", "train.lr=1e-4", "checkpoint.every=2"
    assert train(settings, *common, f"output_dir={tmp_path}/whole") == 0
    with pytest.raises(DgpoError, match="rank 1 was killed by SIGKILL"):
        train(settings, *common, prepare=_die_in_step_four)
    assert train(settings, *common) == 0
    assert "resuming after step 2" in (tmp_path / "run/console.log").read_text()
    assert [row["step"] for row in rows(tmp_path / "run/metrics.jsonl")] == [1, 2, 3, 4]
    start, changes = read_tensors(tmp_path / "policy"), []
    for name in ("run", "whole"):
        convert(str(tmp_path / name), tmp_path / f"{name}-fp32", "float32")
        end = read_tensors(tmp_path / f"{name}-fp32")
        changes.append(torch.cat([(end[key] - value).flatten() for key, value in start.items()]).double())
    assert changes[1].abs().mean() > 1e-4 and relative_error(*changes) < gpu.sized(0.05, 1e-9)


def test_the_doctor_passes(tmp_path):
    """On a GPU the model has Qwen2.5-1.5B's width and vocabulary. The doctor reads only its config.json."""
    if gpu.IS_REAL:
        shape = {"hidden_size": 1536, "intermediate_size": 8960, "num_attention_heads": 12, "num_key_value_heads": 2}
        AutoConfig.for_model("qwen2", vocab_size=151936, tie_word_embeddings=True, **shape).save_pretrained(tmp_path)
    else:
        make_checkpoint(tmp_path)
    overrides = f"model.path={tmp_path}", "rollout.engine=transformers", "parallel.data=1"
    output, warnings = run_command("doctor", ROOT / "examples/one_node.yaml", *overrides)
    assert output.count("ok  ") == 9 + gpu.IS_REAL and f"1 {DEVICE} rank(s)" in output
    assert "with and without shared prompts" in output
    assert warnings == []
