"""How far a model with a merged LoRA adapter is from the adapted model, for each way of rounding the merge to bf16.

    python benchmarks/merging.py RUN [--responses 4]

RUN is a finished LoRA run with `rollout.record: true`. Each figure is the mean distance of the recorded responses'
log-probabilities from those of base + adapter in fp32. Smaller adapters are the run's own, scaled down. The baseline is
what bf16 arithmetic costs a model with no adapter, which is the gap that full training has.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM

from megatron_dgpo.config.loading import load_config
from megatron_dgpo.models.files.folder import open_model
from megatron_dgpo.models.files.peft_files import ADAPTER, read_peft
from megatron_dgpo.runtime.jsonl import read_jsonl


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run", type=Path)
    parser.add_argument("--responses", type=int, default=4)
    args = parser.parse_args()
    base = open_model(load_config(args.run / "resolved_config.yaml").model.path)
    adapter, weights = read_peft(args.run / ADAPTER, base.shape), {name: x.bfloat16() for name, x in base.weights()}
    first = [line.row for line in read_jsonl(args.run / "rollouts.jsonl") if line.row["step"] == 1]
    rows = first[:: max(1, len(first) // args.responses)][: args.responses]
    model = AutoModelForCausalLM.from_pretrained(base.path, dtype=torch.float32)

    def logprobs(tensors: dict[str, torch.Tensor], model=model) -> torch.Tensor:
        model.load_state_dict(tensors, strict=False)
        found = []
        for prompt, response in ((row["prompt_ids"], row["response_ids"]) for row in rows):
            logits = model(torch.tensor([prompt + response[:-1]]), logits_to_keep=len(response)).logits[0]
            found.append(logits.float().log_softmax(-1)[range(len(response)), response])
        return torch.cat(found)

    plain = logprobs(weights)
    level = (logprobs({}, AutoModelForCausalLM.from_pretrained(base.path, dtype=torch.bfloat16)) - plain).abs().mean()
    print(f"Over {len(plain)} tokens, bf16 arithmetic alone gives {level:.4f}.\n")
    print("| The adapter's size | No adapter | Rounded to the nearest | Rounded stochastically |\n" + "|---" * 4 + "|")
    for size in (1, 0.1, 0.01):
        scaled = replace(adapter, lora=replace(adapter.lora, alpha=size * adapter.lora.alpha))
        merged = dict(scaled.merged((name, x.float()) for name, x in weights.items()))
        exact, nearest = logprobs(merged), logprobs({name: x.bfloat16() for name, x in merged.items()})
        gaps = ((one - exact).abs().mean() for one in (plain, nearest, logprobs(dict(scaled.merged(weights.items())))))
        print(f"| {size:g} |", *(f"{gap:.4f} |" for gap in gaps), flush=True)


if __name__ == "__main__":
    main()
