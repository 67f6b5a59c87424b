"""Write the model and the 100 prompts of the addition job.

    python examples/addition/prepare.py runs/addition-inputs
    dgpo train examples/addition/config.yaml

The model is Hugging Face's SmolLM2-135M-Instruct (Apache-2.0), a download of 270 MB from the hub.
"""

import argparse
import json
from pathlib import Path

from transformers import AutoModelForCausalLM, AutoTokenizer


def question(a: int, b: int) -> dict[str, str]:
    return {"role": "user", "content": f'What is {a} + {b}? End your reply with "Answer: <number>".'}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct", help="another hub id, or a folder")
    args = parser.parse_args()
    for part in (AutoModelForCausalLM, AutoTokenizer):
        part.from_pretrained(args.model, trust_remote_code=False).save_pretrained(args.folder / "model")

    example = [question(11, 12), {"role": "assistant", "content": "11 + 12 = 23\nAnswer: 23"}]
    rows = [{"prompt": [*example, question(a, b)], "answer": a + b} for a in range(10) for b in range(10)]
    (args.folder / "problems.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


if __name__ == "__main__":
    main()
