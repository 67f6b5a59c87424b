"""The trainer's idle share with and without overlapped generation, on long-tailed response lengths. Needs vLLM.

    python benchmarks/overlap.py [--steps 12] [dotted.key=value ...]

One trainer rank and one server each get a core or a GPU. A small random model stops at each token with a fixed
probability, so lengths are geometric, and the learning rate is 0, so that every mode sees the same distribution.
Idle time is the trainer's wait for a step's responses, with the weight refresh. The first two steps are left out.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from transformers import Qwen2Config, Qwen2ForCausalLM

from megatron_dgpo.demo.build import byte_tokenizer

MODES = {
    "on-policy": ["rollout.max_staleness=0"],
    "staleness 1, restart": ["rollout.max_staleness=1"],
    "staleness 2, restart": ["rollout.max_staleness=2"],
    "staleness 2, wait": ["rollout.max_staleness=2", "rollout.at_staleness_bound=wait"],
}


def write_job(folder: Path, steps: int) -> Path:
    tokenizer = byte_tokenizer()
    torch.manual_seed(0)
    shape = {"hidden_size": 256, "intermediate_size": 768, "num_attention_heads": 4, "num_key_value_heads": 2}
    config = Qwen2Config(vocab_size=len(tokenizer), num_hidden_layers=4, initializer_range=0.005, **shape)
    Qwen2ForCausalLM(config).save_pretrained(folder / "model")
    tokenizer.save_pretrained(folder / "model")
    (folder / "data.jsonl").write_text("".join(json.dumps({"prompt": f"{n:03}" * 32}) + "\n" for n in range(100)))
    (folder / "reward.py").write_text("def score(prompt, response, answer):\n    return len(response)\n")
    settings = {
        "model": {"path": str(folder / "model"), "dtype": "float32"},
        "data": {"train": str(folder / "data.jsonl")},
        "reward": {"function": f"{folder}/reward.py:score", "workers": 1},
        "rollout": {
            "engine": "vllm_server",
            "group_size": 4,
            "max_response_tokens": 512,
            "stop_token_ids": list(range(6)),  # 6 of 262 tokens: a mean length of 44
            "record": True,
        },
        "train": {"steps": steps, "prompts_per_step": 8, "lr": 0},
    }
    (folder / "config.yaml").write_text(json.dumps(settings))
    return folder / "config.yaml"


def read(path: Path) -> list[dict]:
    return [row for row in map(json.loads, path.read_text().splitlines()) if row["step"] > 2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=12)
    parser.add_argument("overrides", nargs="*", default=[])
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        config, baseline = write_job(Path(name), args.steps), None
        print("| mode | s/step | idle s/step | idle share | idle time removed | length: median, mean, max | restarts |")
        print("|---|---|---|---|---|---|---|")
        for number, (mode, overrides) in enumerate(MODES.items()):
            run = Path(name, str(number))
            command = [sys.executable, "-m", "megatron_dgpo", "train", config, f"output_dir={run}"]
            environment = os.environ | {"OMP_NUM_THREADS": "1"}
            subprocess.run([*command, *overrides, *args.overrides], env=environment, check=True, stdout=sys.stderr)
            metrics, lengths = (
                read(run / "metrics.jsonl"),
                [len(r["response_ids"]) for r in read(run / "rollouts.jsonl")],
            )
            step, idle = (statistics.mean(row[key] for row in metrics) for key in ("time/step", "time/rollout"))
            baseline = baseline or idle
            print(
                f"| {mode} | {step:.2f} | {idle:.2f} | {idle / step:.0%} | {1 - idle / baseline:.0%} "
                f"| {statistics.median(lengths):.0f}, {statistics.mean(lengths):.0f}, {max(lengths)} "
                f"| {sum(row.get('rollout/groups_restarted', 0) for row in metrics)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
