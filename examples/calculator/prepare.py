"""Write a tiny Qwen2 that knows the form of a tool call but not its use, and problems that it cannot do in its head.

    python examples/calculator/prepare.py runs/calculator-inputs
    dgpo train examples/calculator/config.yaml

The warm-up stands in for a chat model's. Most of its examples guess. The rest call the calculator with an operation
chosen by a coin, and repeat its result. Only the reward can teach that calling pays, and which operation is meant.
"""

import argparse
import json
import random
import shutil
import tempfile
from pathlib import Path

import torch
from transformers import AutoConfig, AutoModelForCausalLM, Qwen2Tokenizer

from megatron_dgpo import train
from tools import OPERATIONS

QUESTIONS = {"add": "What is the sum of {} and {}?", "multiply": "Multiply {} by {}."}
CALLING_SHARE, WARMUP_STEPS = 0.3, 800
TEMPLATE = (  # Qwen's, cut short
    "{% if tools %}<|im_start|>system\n{{ tools | map(attribute='function.name') | join(' ') }}<tool_call><|im_end|>"
    "{% endif %}{% for one in messages %}<|im_start|>{{ one.role }}\n{% if one.role == 'assistant' %}"
    "{% generation %}{{ one.content }}{% for call in one.tool_calls %}<tool_call>{{ call.function | tojson }}"
    "</tool_call>{% endfor %}<|im_end|>{% endgeneration %}{% else %}{{ one.content }}<|im_end|>{% endif %}"
    "{% endfor %}{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)
Problem = tuple[int, str, int]


def question(a: int, operation: str, b: int) -> str:
    return QUESTIONS[operation].format(a, b)


def conversation(problem: Problem, rng: random.Random, calling_share: float) -> list[dict[str, str]]:
    (a, _, b), operation = problem, rng.choice(list(OPERATIONS))
    turns = [("user", question(*problem))]
    if rng.random() < calling_share:
        call = json.dumps({"name": "calculator", "arguments": {"a": a, "operation": operation, "b": b}})
        result = OPERATIONS[operation](a, b)
        turns += [("assistant", f"<tool_call>{call}</tool_call>"), ("tool", str(result))]
    else:
        result = OPERATIONS[operation](rng.randrange(500, 1000), rng.randrange(500, 1000))
    return [{"role": role, "content": text} for role, text in [*turns, ("assistant", f"Answer: {result}")]]


def make_tokenizer(conversations: list[list[dict[str, str]]]) -> Qwen2Tokenizer:
    texts = [text for turns in conversations for one in turns for text in one.values()]
    tokenizer = Qwen2Tokenizer().train_new_from_iterator([*texts, "system"], 400, show_progress=False)
    tokenizer.add_special_tokens({"eos_token": "<|im_end|>", "additional_special_tokens": ["<|im_start|>"]})
    tokenizer.add_tokens(["<tool_call>", "</tool_call>"])
    tokenizer.chat_template = TEMPLATE
    return tokenizer


def warm_up(tokenizer: Qwen2Tokenizer, problems: list[Problem], rng: random.Random, target: Path) -> None:
    """Trains a random model by SFT. The rows keep their order, because copying digits needs the most practice first."""
    shape = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2, "initializer_range": 0.06}
    shape |= {"num_attention_heads": 4, "num_key_value_heads": 4, "tie_word_embeddings": True}
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model("qwen2", vocab_size=len(tokenizer), **shape))
    shares = (0.9 if step < 0.7 * WARMUP_STEPS else CALLING_SHARE for step in range(WARMUP_STEPS))
    rows = [{"messages": conversation(one, rng, share)} for share in shares for one in rng.sample(problems, 32)]
    with tempfile.TemporaryDirectory() as folder:
        for part in (model, tokenizer):
            part.save_pretrained(f"{folder}/random")
        settings = {
            "output_dir": f"{folder}/run",
            "model": {"path": f"{folder}/random", "dtype": "float32"},
            "data": {"shuffle": False, "chat_template_options": {"tools": [{"function": {"name": "calculator"}}]}},
            "algorithm": {"name": "sft"},
            "train": {"epochs": 1, "prompts_per_step": 32, "lr": 5e-3, "betas": [0.9, 0.98], "share_prompts": False},
            "checkpoint": {"every": WARMUP_STEPS},
        }
        result = train(settings, {"train.warmup_steps": WARMUP_STEPS // 10, "train.lr_decay": "cosine"}, data=rows)
        shutil.copytree(result.model_dir, target, dirs_exist_ok=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng, _ = random.Random(args.seed), torch.manual_seed(args.seed)
    pairs = rng.sample([(a, b) for a in range(500, 1000) for b in range(500, a)], 20_100)
    problems = [(a, rng.choice(list(OPERATIONS)), b) for a, b in pairs]
    heldout, seen = problems[:100], problems[100:]

    tokenizer = make_tokenizer([conversation(problem, rng, CALLING_SHARE) for problem in seen[:200]])
    warm_up(tokenizer, seen, rng, args.folder / "model")
    for name, part in (("train", seen[:2000]), ("heldout", heldout)):
        rows = ({"prompt": question(a, how, b), "answer": OPERATIONS[how](a, b)} for a, how, b in part)
        (args.folder / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


if __name__ == "__main__":
    main()
