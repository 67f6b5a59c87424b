"""Score a Hugging Face folder on the addition job with transformers' own `generate`.

python examples/addition/score.py runs/addition/hf runs/addition-inputs/problems.jsonl
"""

import argparse
import json
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from megatron_dgpo import is_correct


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", type=Path)
    parser.add_argument("problems", type=Path)
    parser.add_argument("--samples", type=int, default=4, help="for each problem, at temperature 1")
    args = parser.parse_args()
    tokenizer = AutoTokenizer.from_pretrained(args.model, padding_side="left")
    model = AutoModelForCausalLM.from_pretrained(args.model, dtype=torch.float32)
    rows = [json.loads(line) for line in args.problems.read_text().splitlines()] * args.samples

    torch.manual_seed(0)
    correct = 0
    for start in range(0, len(rows), 50):
        part = rows[start : start + 50]
        batch = tokenizer.apply_chat_template(
            [row["prompt"] for row in part], add_generation_prompt=True, padding=True, return_tensors="pt"
        )
        output = model.generate(**batch, max_new_tokens=32, do_sample=True, temperature=1.0, top_k=0, top_p=1.0)
        texts = tokenizer.batch_decode(output[:, batch["input_ids"].shape[1] :], skip_special_tokens=True)
        for text, row in zip(texts, part, strict=True):
            correct += is_correct(text, str(row["answer"]), question=row["prompt"][-1]["content"])
    print(f"accuracy {correct / len(rows):.4f}")


if __name__ == "__main__":
    main()
