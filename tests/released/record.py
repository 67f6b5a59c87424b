"""Write what a release stores, and its public surface, into a new folder: record.py FOLDER.

Run it with that release's package first on PYTHONPATH. It uses only the release's commands. The files are never edited.
Evaluations, audits and adapters store absolute paths, so record in a neutral place and then move the folder here.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from environments.chatting import chat_tokenizer
from released.surface import surface
from support.checkpoints import make_checkpoint
from support.ranks import write_rows

# The main run trains a LoRA adapter on a mix of two data sources, and remembers which problems are settled.
CONFIG = """\
output_dir: run
model: {path: model, dtype: float32}
lora: {rank: 4, alpha: 6}
parallel: {tensor: 2}
data:
  train: [{path: problems.jsonl, weight: 3}, {path: more.jsonl, weight: 1, system_prompt: Hi}]
  eval: {sums: problems.jsonl}
  prompt_template: "{question}"
algorithm: {tau: 0.1}
reward: {function: "reward.py:noise", workers: 1}
rollout: {group_size: 3, max_response_tokens: 8, stop_token_ids: %s, record: true, skip_settled: true}
train: {steps: 4, prompts_per_step: 2, prompts_per_update: 1, lr: 0.003, warmup_steps: 3}
eval: {every: 2, samples: 2}
report: {every: 1}
checkpoint: {every: 1, keep_best: eval/sums/avg, export_every: 2}
"""
SFT = """\
output_dir: sft
model: {path: model, dtype: float32}
parallel: {data: 2}
algorithm: {name: sft}
data: {train: chats.jsonl, eval: {chats: chats.jsonl}}
train: {steps: 2, prompts_per_step: 3, lr: 0.003, lr_decay: cosine, lr_decay_steps: 4}
eval: {every: 2}
"""
# The branch trains step 2 with another tau. It then resumes with these settings, which sets its scores aside.
BRANCH = "output_dir=branch", "checkpoint.start_from=run/checkpoints/step-000001", "algorithm.tau=0.2"
CHANGED = "train.lr=0.001", "eval.samples=3"
REWARD = """\
import os
import signal
import zlib
from pathlib import Path


def noise(prompt, response, answer):
    scores = Path("run/eval.jsonl")
    if os.environ.get("STOP_IN_STEP_3") and scores.exists() and '"step": 2' in scores.read_text():
        os.kill(os.getppid(), signal.SIGUSR1)
    return zlib.crc32(response.encode()) % 7 - 3
"""


def dgpo(*arguments, **variables):
    subprocess.run([sys.executable, "-m", "megatron_dgpo", *arguments], check=True, env=os.environ | variables)


def write_inputs():
    shape = {"hidden_size": 16, "intermediate_size": 24, "num_attention_heads": 4, "num_key_value_heads": 2}
    tokenizer = chat_tokenizer([])
    tokenizer.save_pretrained(make_checkpoint(Path("model"), vocab_size=len(tokenizer), num_hidden_layers=2, **shape))
    write_rows("problems.jsonl", [{"prompt": f"{n}+{n}="} for n in range(5)])
    write_rows("more.jsonl", [{"prompt": f"{n}*{n}="} for n in range(3)])
    write_rows("chats.jsonl", [{"prompt": f"{n}+{n}=", "response": str(2 * n)} for n in range(7)])
    Path("config.yaml").write_text(CONFIG % [*range(0, 256, 4), tokenizer.eos_token_id])
    Path("sft.yaml").write_text(SFT)
    Path("reward.py").write_text(REWARD)


def record_continuation(run, expected):
    """Keeps what the release itself makes of a copy of `run` that goes on to step 4."""
    copy = Path(shutil.copytree(run, "continued"))
    dgpo("train", f"{run}/resolved_config.yaml", f"output_dir={copy}", "train.steps=4")
    expected.mkdir()
    logs = "metrics.jsonl", "eval.jsonl", "rollouts.jsonl", "best/best.json"
    for name in (*logs, "hf/model.safetensors"):
        if (copy / name).exists():
            shutil.copy(copy / name, expected)
    if (copy / "adapter").exists():
        shutil.copytree(copy / "adapter", expected / "adapter")
    shutil.rmtree(copy)


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True)
    os.chdir(sys.argv[1])
    Path("surface.json").write_text(json.dumps(surface(), indent=1) + "\n")
    write_inputs()
    dgpo("convert", "model", "converted")
    dgpo("train", "config.yaml", STOP_IN_STEP_3="1")
    dgpo("eval", "config.yaml", "--output=evaluation")
    dgpo("audit", "run", "--prompts=5")
    dgpo("train", "config.yaml", *BRANCH, "train.steps=2")
    dgpo("train", "config.yaml", *BRANCH, *CHANGED, "train.steps=3")
    dgpo("train", "sft.yaml")
    for run, expected in (("run", "expected"), ("branch", "expected/branch"), ("sft", "expected/sft")):
        record_continuation(run, Path(expected))
    shutil.rmtree("__pycache__", ignore_errors=True)
