"""A small job for real vLLM, and the check that the engine sampled from the right weights."""

import string
from pathlib import Path

import torch
from support import oracle
from support.checkpoints import make_checkpoint
from support.ranks import write_rows
from support.stop_texts import first_stop
from transformers import AutoTokenizer

TEMPERATURE = 0.7
# A random model spells one of these with two tokens about once in a hundred. Each prompt ends in a digit.
STOP_TEXTS = [first + second for first in string.digits + "abcdefghij" for second in string.ascii_letters]
REWARDS = Path(__file__).with_name("rewards.py")


def small_job(folder, engine, tied=True, **model):
    """vLLM's attention needs a head size of 32. The prompts are longer than a cache block, so prefixes are reused."""
    shape = {"hidden_size": 128, "num_attention_heads": 4, "num_key_value_heads": 2, "num_hidden_layers": 2}
    shape |= model
    model = make_checkpoint(folder / "model", tokenizer=True, vocab_size=326, tie_word_embeddings=tied, **shape)
    (model / "generation_config.json").write_text('{"top_k": 2, "repetition_penalty": 1.5, "do_sample": true}')
    data = write_rows(folder / "data.jsonl", [{"prompt": "shared text " * 21 + f"{n:03}"} for n in range(200)])
    return {
        "output_dir": str(folder / "run"),
        "model": {"path": str(model), "dtype": "float32", "max_positions": 512},  # the checkpoint has 256
        "data": {"train": [str(data)]},
        "reward": {"function": f"{REWARDS}:varied", "workers": 1},
        "rollout": {
            "engine": engine,
            "group_size": 4,
            "max_response_tokens": 12,
            "temperature": TEMPERATURE,
            "stop_token_ids": list(range(0, 326, 20)),
            "record": True,
            "server": {"bucket_megabytes": 0.1, "startup_seconds": 300, "request_timeout_seconds": 120},
        },
        "train": {"steps": 4, "prompts_per_step": 2, "lr": 0.0003},
    }


def policies(settings, updates):
    """The policy after 0, 1, 2, ... steps of one update each, in float64."""
    return [oracle.load(settings["model"]["path"], weights) for weights in [None, *(u["weights"] for u in updates)]]


@torch.no_grad()
def errors(model, row):
    """How far each recorded log-probability is from `model`'s."""
    exact = (oracle.response_logits(model, row | {"response_mask": None}) / TEMPERATURE).log_softmax(-1)
    found = (exact[range(len(exact)), row["response_ids"]] - torch.tensor(row["logprobs"])).abs()
    return found * torch.tensor(row.get("response_mask", 1))


def assert_stop_texts(settings, recorded, stop_ids, limit):
    """Every response ends at its first stop text, or else at a stop token or the limit. Some end in each way."""
    tokenizer = AutoTokenizer.from_pretrained(settings["model"]["path"])
    ends = [first_stop(tokenizer, row["response_ids"], STOP_TEXTS) for row in recorded]
    for row, end in zip(recorded, ends, strict=True):
        ids = row["response_ids"]
        assert end in (None, len(ids)) and row["truncated"] == (end is None and ids[-1] not in stop_ids)
        assert len(ids) == limit or not row["truncated"]
    assert None in ends and sum(map(bool, ends)) > 3


def assert_versions(models, row, bound):
    """Each stretch of a response was sampled by the weights that `versions` names, and none is too old."""
    assert sum(count for _, count in row["versions"]) == len(row["response_ids"])
    start = 0
    for version, count in row["versions"]:
        assert 0 <= row["step"] - 1 - version <= bound
        assert errors(models[version], row)[start : start + count].max() < 2e-4
        start += count
