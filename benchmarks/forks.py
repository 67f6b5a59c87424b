"""A task in which four known tokens of 65 decide the reward, and a one-layer Qwen2 that has learnt its form.

A prompt is four digits from 0 to 3. A response has four segments of 16 tokens, and the end token. A segment is 14
fillers, a copy of its digit, and a fork. Ten of the fillers are free choices between two tokens, and the others are
forced. A fork is a choice between two tokens as well, so at the start it looks like any free choice. A table that the
model never sees says which fork is right for each segment and digit, and the reward needs all four: 1 in 16 by chance.
"""

import itertools
import json
import random
import re
from pathlib import Path

SEGMENTS, FILLERS, DIGITS = 4, 14, 4
FORCED = (0, 4, 8, 12)
FORKS = [f"<fork {k} {side}>" for k in range(SEGMENTS) for side in range(2)]
FIRST_FORK = 262  # after the byte tokenizer's own
WARM_UP_STEPS = 500


def prompt(digits: tuple[int, ...]) -> str:
    return "".join(f"<digit {k} {digit}>" for k, digit in enumerate(digits)) + "="


def places(digits: tuple[int, ...]) -> list[list[str]]:
    """Returns the tokens that are allowed at each position of a response."""
    return [
        choices
        for k, digit in enumerate(digits)
        for choices in (
            *([f"<filler {k} {n} {side}>" for side in range(1 if n in FORCED else 2)] for n in range(FILLERS)),
            [f"<copy {k} {digit}>"],
            FORKS[2 * k : 2 * k + 2],
        )
    ]


def problems() -> list[tuple[int, ...]]:
    return list(itertools.product(range(DIGITS), repeat=SEGMENTS))


def write_problems(path: Path, seed: int) -> None:
    rng = random.Random(seed)
    table = [rng.sample([0, 1] * (DIGITS // 2), DIGITS) for _ in range(SEGMENTS)]
    answers = ("".join(FORKS[2 * k + table[k][digit]] for k, digit in enumerate(digits)) for digits in problems())
    rows = ({"prompt": prompt(digits), "answer": answer} for digits, answer in zip(problems(), answers, strict=True))
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))


def reward(prompt: str, response: str, answer: str) -> float:
    return 1.0 if "".join(re.findall(r"<fork \d \d>", response)) == answer else -1.0


def is_fork(token_ids):
    return (token_ids >= FIRST_FORK) & (token_ids < FIRST_FORK + len(FORKS))


def knowing_the_forks(response):
    """Gives the forks all of the credit. This rule is the upper bound for the others."""
    forks = is_fork(response.token_ids).float()
    return forks / forks.mean() if forks.any() else forks + 1


def write_model(folder: Path) -> None:
    """Builds the model, and trains it on the exact distribution of each position."""
    import torch
    from transformers import Qwen2Config, Qwen2ForCausalLM

    from megatron_dgpo.commands.demo.build import byte_tokenizer

    tokenizer, rng = byte_tokenizer(), random.Random(0)
    others = {token for digits in problems() for choices in places(digits) for token in choices} - set(FORKS)
    tokenizer.add_tokens(
        [*FORKS, *sorted(others), *(f"<digit {k} {d}>" for k in range(SEGMENTS) for d in range(DIGITS))]
    )
    assert tokenizer.convert_tokens_to_ids(FORKS[0]) == FIRST_FORK
    torch.manual_seed(0)
    shape = {"hidden_size": 64, "intermediate_size": 128, "num_attention_heads": 2, "num_key_value_heads": 2}
    config = Qwen2Config(vocab_size=len(tokenizer), num_hidden_layers=1, initializer_range=0.06, **shape)
    model, ids, end = Qwen2ForCausalLM(config), tokenizer.get_vocab(), [[tokenizer.eos_token_id] * 2]
    # Large embeddings keep the tokens apart, so that learning one position does not damage the others.
    torch.nn.init.normal_(model.model.embed_tokens.weight, std=2).requires_grad_(False)
    prompts = torch.tensor([tokenizer.encode(prompt(digits)) for digits in problems()])
    pairs = torch.tensor([[[ids[one[0]], ids[one[-1]]] for one in places(digits)] + end for digits in problems()])
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=WARM_UP_STEPS, cycle_momentum=False)
    for _ in range(WARM_UP_STEPS):
        chosen = rng.sample(range(len(prompts)), 16)
        responses = pairs[chosen].gather(2, torch.randint(2, (*pairs[chosen].shape[:2], 1)))[..., 0]
        logits = model(torch.cat([prompts[chosen], responses[:, :-1]], 1)).logits[:, prompts.shape[1] - 1 :]
        (-logits.log_softmax(-1).gather(2, pairs[chosen]).mean()).backward()
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()
    with torch.no_grad():  # both tokens of a choice get equal logits, and the form so wide a margin that RL keeps it
        for pair in pairs.flatten(0, 1).unique(dim=0):
            model.lm_head.weight[pair] = model.lm_head.weight[pair].mean(0)
        model.model.norm.weight *= 5
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
