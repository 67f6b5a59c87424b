"""Builds a tiny Qwen2 that usually guesses, and a task whose reward teaches it to calculate instead.

The task is the sum of four digits. In the supervised warm-up, a minority of the examples work it out in two steps
and the rest guess. So the model can add but seldom tries, and a single token decides which it does.
"""

import itertools
import json
import random
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from tokenizers.pre_tokenizers import ByteLevel
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoConfig, AutoModelForCausalLM, Qwen2Tokenizer

from megatron_dgpo.runtime.jsonl import replace_text

HELD_OUT = 100
WORKED_SHARE = 0.3
WARMUP_STEPS = 900
_BATCH, _IGNORED = 32, -100
_SHAPE = {
    "hidden_size": 64,
    "intermediate_size": 128,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "num_key_value_heads": 2,
    "max_position_embeddings": 128,
    "tie_word_embeddings": True,
    "initializer_range": 0.06,
}

Digits = tuple[int, ...]


def build_demo(folder: Path, seed: int, family: str = "qwen2", **shape: Any) -> None:
    """Writes model/, train.jsonl and heldout.jsonl. The warm-up never sees a held-out problem."""
    rng, tokenizer = random.Random(seed), byte_tokenizer()
    train, _ = _write_problems(folder, rng)
    model = _random_model(tokenizer, seed, family, shape)
    _warm_up(model, tokenizer, train, rng)
    model.save_pretrained(folder / "model")
    tokenizer.save_pretrained(folder / "model")


def write_random_model(folder: Path, **shape: Any) -> None:
    tokenizer = byte_tokenizer()
    _random_model(tokenizer, 0, "qwen2", shape).save_pretrained(folder)
    tokenizer.save_pretrained(folder)


def write_task(folder: Path) -> None:
    """Writes the problems, and the warm-up's examples as rows for SFT."""
    rng = random.Random(0)
    train, heldout = _write_problems(folder, rng)
    for name, problems in (("examples", rng.choices(train, k=_BATCH * WARMUP_STEPS)), ("heldout-examples", heldout)):
        _write_rows(folder / f"{name}.jsonl", ({"prompt": _prompt(p), "response": _reply(p, rng)} for p in problems))


def _write_problems(folder: Path, rng: random.Random) -> tuple[list[Digits], list[Digits]]:
    problems: list[Digits] = list(itertools.product(range(5), repeat=4))
    rng.shuffle(problems)
    heldout, train = problems[:HELD_OUT], problems[HELD_OUT:]
    for name, part in (("train", train), ("heldout", heldout)):
        _write_rows(folder / f"{name}.jsonl", ({"prompt": _prompt(p), "answer": str(sum(p))} for p in part))
    return train, heldout


def _write_rows(path: Path, rows: Iterable[dict[str, str]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    replace_text(path, (json.dumps(row) + "\n" for row in rows))


def _random_model(tokenizer: Qwen2Tokenizer, seed: int, family: str, shape: dict[str, Any]) -> Any:
    torch.manual_seed(seed)
    config = AutoConfig.for_model(
        family, vocab_size=len(tokenizer), eos_token_id=tokenizer.eos_token_id, **_SHAPE | shape
    )
    return AutoModelForCausalLM.from_config(config)


def byte_tokenizer() -> Qwen2Tokenizer:
    """Returns a tokenizer with one token for each byte, and merges that make "Answer" a single token."""
    merges = [("Answer"[:n], "Answer"[n]) for n in range(1, 6)]
    tokens = [*sorted(ByteLevel.alphabet()), *("".join(merge) for merge in merges), "<|endoftext|>"]
    return Qwen2Tokenizer(vocab={token: index for index, token in enumerate(tokens)}, merges=merges)


def _prompt(digits: Digits) -> str:
    return "+".join(map(str, digits)) + "="


def _reply(digits: Digits, rng: random.Random) -> str:
    if rng.random() < WORKED_SHARE:
        return f"{sum(digits[:2])}+{sum(digits[2:])}\nAnswer: {sum(digits)}"
    return f"Answer: {rng.randrange(17)}"


def _warm_up(model: Any, tokenizer: Qwen2Tokenizer, train: Sequence[Digits], rng: random.Random) -> None:
    optimizer = torch.optim.AdamW(model.parameters(), betas=(0.9, 0.98), weight_decay=0.1, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, 4e-3, total_steps=WARMUP_STEPS, pct_start=0.1, cycle_momentum=False
    )
    for _ in range(WARMUP_STEPS):
        texts = [_prompt(digits) + _reply(digits, rng) for digits in rng.sample(train, _BATCH)]
        rows = [torch.tensor([*ids, tokenizer.eos_token_id]) for ids in tokenizer(texts).input_ids]
        labels = pad_sequence(rows, batch_first=True, padding_value=_IGNORED)
        inputs = labels.clamp(min=0)
        labels[:, : len(_prompt(train[0]))] = _IGNORED
        model(inputs, labels=labels, use_cache=False).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()
