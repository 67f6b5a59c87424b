"""The loss of `algorithm.name: sft` beside that of TRL's SFTTrainer, on SmolLM2-135M in fp32.

    python benchmarks/sft_parity.py

Each takes three steps on the same four conversations of two replies. TRL gets `assistant_only_loss`, and the model's
own format with `{% generation %}` around each reply and its end token. Ours gets the model's template as it is.
"""

import tempfile

import torch
from datasets import Dataset
from transformers import AutoModelForCausalLM, AutoTokenizer
from trl import SFTConfig, SFTTrainer

from megatron_dgpo import train

MODEL, STEPS, RATE = "HuggingFaceTB/SmolLM2-135M-Instruct", 3, 1e-5
MARKED = (
    "{% for one in messages %}{{ '<|im_start|>' + one.role + '\n' }}{% if one.role == 'assistant' %}{% generation %}"
    "{{ one.content + '<|im_end|>' }}{% endgeneration %}{% else %}{{ one.content + '<|im_end|>' }}{% endif %}"
    "{{ '\n' }}{% endfor %}"
)


def conversation(n: int) -> dict[str, list[dict[str, str]]]:
    turns = [("system", "Be brief."), ("user", f"Double {n}."), ("assistant", f"It is {2 * n}.")]
    turns += [("user", "Count to it."), ("assistant", ", ".join(map(str, range(1, 2 * n + 1))))]
    return {"messages": [{"role": role, "content": text} for role, text in turns]}


def trl_losses(rows: Dataset, folder: str) -> list[float]:
    tokenizer = AutoTokenizer.from_pretrained(MODEL, chat_template=MARKED)
    settings = {"max_steps": STEPS, "per_device_train_batch_size": len(rows), "learning_rate": RATE, "logging_steps": 1}
    settings |= {"lr_scheduler_type": "constant", "assistant_only_loss": True, "save_strategy": "no", "report_to": []}
    settings |= {"bf16": False, "use_cpu": not torch.cuda.is_available(), "gradient_checkpointing": False}
    model = AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.float32)
    trainer = SFTTrainer(model, SFTConfig(folder, **settings), train_dataset=rows, processing_class=tokenizer)
    trainer.train()
    return [row["loss"] for row in trainer.state.log_history if "loss" in row]


def main() -> None:
    rows = Dataset.from_list([conversation(n) for n in range(1, 5)])
    with tempfile.TemporaryDirectory() as folder:
        settings = {"output_dir": f"{folder}/ours", "model": {"path": MODEL, "dtype": "float32"}}
        settings["train"] = {"steps": STEPS, "prompts_per_step": len(rows), "lr": RATE, "weight_decay": 0}
        ours = [step["loss"] for step in train(settings, {"algorithm.name": "sft"}, data=rows).metrics]
        theirs = trl_losses(rows, f"{folder}/trl")
    print("| Step | Ours | TRL | Relative difference |\n|---|---|---|---|")
    for step, (a, b) in enumerate(zip(ours, theirs, strict=True), 1):
        print(f"| {step} | {a:.6f} | {b:.6f} | {abs(a / b - 1):.1g} |")


if __name__ == "__main__":
    main()
