"""Write what a release stores, and its public surface, into a new folder: record.py FOLDER.

Run it with that release's package first on PYTHONPATH. It uses only the release's commands. The files are never edited.
An evaluation stores its model's absolute path, so record in a neutral place and then move the folder here.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from environments.chatting import call, chat_tokenizer
from released.surface import surface
from support.checkpoints import make_checkpoint

# The run stores every kind of state: a critic, a moving reference, a mixture's routes, tool calls and the best policy.
CONFIG = """\
output_dir: run
model: {path: model, dtype: float32}
parallel: {tensor: 2, data: 2, expert: 2}
data: {train: [problems.jsonl], eval: {sums: problems.jsonl}, prompt_template: "{question}"}
algorithm: {name: ppo, credit: divergence, tau: 0.1, target_weight_std: 0.2, reference_decay: 0.5}
critic: {lr: 0.003}
reward: {function: "reward.py:noise", workers: 1}
rollout:
  group_size: 3
  max_response_tokens: 64
  stop_token_ids: %s
  record: true
  routes: true
  tools: ["tools.py:add"]
  max_turns: 2
  calls: {workers: 1}
train: {steps: 4, prompts_per_step: 2, prompts_per_update: 1, lr: 0.003, warmup_steps: 3}
eval: {every: 2, samples: 2}
report: {every: 1}
checkpoint: {keep_best: eval/sums/avg, export_every: 2}
"""
TOOLS = '''\
def add(a: int, b: int) -> int:
    """Adds two numbers.

    Args:
        a: The first number.
        b: The second number.
    """
    return a + b
'''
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


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True)
    os.chdir(sys.argv[1])
    Path("surface.json").write_text(json.dumps(surface(), indent=1) + "\n")
    shape = {"hidden_size": 16, "head_dim": 4, "num_attention_heads": 4, "num_key_value_heads": 2}
    shape |= {"family": "qwen3_moe", "num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 12}
    tokenizer = chat_tokenizer([call("add", a=n, b=n) for n in range(40)])  # a random model can utter these calls
    tokenizer.save_pretrained(make_checkpoint(Path("model"), vocab_size=len(tokenizer), num_hidden_layers=2, **shape))
    Path("problems.jsonl").write_text("".join(json.dumps({"prompt": f"{n}+{n}="}) + "\n" for n in range(5)))
    Path("config.yaml").write_text(CONFIG % [*range(0, 256, 4), tokenizer.eos_token_id])
    Path("tools.py").write_text(TOOLS)
    Path("reward.py").write_text(REWARD)
    dgpo("convert", "model", "converted")
    dgpo("train", "config.yaml", STOP_IN_STEP_3="1")
    dgpo("eval", "config.yaml", "--output=evaluation")
    dgpo("train", "config.yaml", "output_dir=whole")
    Path("expected").mkdir()  # how the release itself would have gone on
    for name in ("metrics.jsonl", "eval.jsonl", "rollouts.jsonl", "hf/model.safetensors"):
        shutil.copy(f"whole/{name}", "expected")
    Path("expected/critic").mkdir()
    shutil.copy("whole/critic/model.safetensors", "expected/critic")
    shutil.copy("whole/best/best.json", "expected")
    for leftover in ("whole", "__pycache__"):
        shutil.rmtree(leftover, ignore_errors=True)
