"""A random model that holds conversations."""

import json
from pathlib import Path

from support.checkpoints import make_checkpoint
from support.ranks import write_rows

from megatron_dgpo.commands.demo.build import byte_tokenizer

USERS = Path(__file__).with_name("users.py")
JSON_CALL = "<tool_call>{{ call.function | tojson }}</tool_call>"
XML_CALL = (
    "<tool_call>\n<function={{ call.function.name }}>\n{% for key, x in call.function.arguments | items %}"
    "<parameter={{ key }}>\n{{ x }}\n</parameter>\n{% endfor %}</function>\n</tool_call>"
)
BARE_CALL = "{{ {'name': call.function.name, 'parameters': call.function.arguments} | tojson }}"
TEMPLATE = (
    "{% if tools %}<|im_start|>system\n{{ tools | map(attribute='function.name') | join(' ') }}<tool_call><|im_end|>"
    "{% endif %}{% for one in messages %}<|im_start|>{{ one.role }}\n{{ one.content }}"
    "{% for call in one.tool_calls %}" + JSON_CALL + "{% endfor %}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)


def call(name, **arguments):
    return f"<tool_call>\n{json.dumps({'name': name, 'arguments': arguments}, ensure_ascii=False)}\n</tool_call>"


def chat_tokenizer(words=()):
    tokenizer = byte_tokenizer()
    tokenizer.add_special_tokens({"eos_token": "<|im_end|>", "additional_special_tokens": ["<|im_start|>"]})
    tokenizer.add_tokens(["<think>", "</think>", *words])
    tokenizer.chat_template = TEMPLATE
    return tokenizer


def chat_job(folder, words=()):
    """Each of `words` is one token, so that a random model can utter a whole call. One token in five ends a turn."""
    tokenizer = chat_tokenizer(words)
    tokenizer.save_pretrained(
        make_checkpoint(folder / "model", vocab_size=326, num_hidden_layers=2, tie_word_embeddings=False)
    )
    data = str(
        write_rows(folder / "data.jsonl", [{"prompt": f"problem {n}", "answer": 1, "secret": 7} for n in range(12)])
    )
    return {
        "output_dir": str(folder / "run"),
        "model": {"path": str(folder / "model"), "dtype": "float32"},
        "data": {"train": data, "prompt_template": "{question}"},
        "reward": {"workers": 1},
        "rollout": {
            "group_size": 4,
            "max_response_tokens": 200,
            "stop_token_ids": [*range(0, 260, 4), tokenizer.eos_token_id],
            "record": True,
            "calls": {"workers": 2},
        },
        "train": {"steps": 2, "prompts_per_step": 3, "lr": 1e-3},
    }
