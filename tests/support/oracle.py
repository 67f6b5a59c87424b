"""The paper, computed densely in float64 on transformers' models, one response at a time. Imports nothing of ours."""

import math
from collections import defaultdict

import torch
from transformers import AutoModelForCausalLM


def load(folder, weights=None):
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float64, attn_implementation="sdpa")
    with torch.no_grad():
        for name, parameter in model.named_parameters() if weights else ():
            parameter.copy_(weights[name])
    return model


def dense_stats(logits, ref_logits, targets, temperature=1.0):
    p, q = (logits.double() / temperature).softmax(-1), (ref_logits.double() / temperature).softmax(-1)
    logprob = (logits.double() / temperature).log_softmax(-1)[torch.arange(len(targets)), targets]
    return logprob, torch.special.entr(p).sum(-1).detach(), (1 - (p * q).sqrt().sum(-1)).detach()


def response_logits(model, row):
    return model(torch.tensor([[*row["prompt_ids"], *row["response_ids"]]])).logits[0, len(row["prompt_ids"]) - 1 : -1]


def advantages(rows):
    rewards = defaultdict(list)
    for row in rows:
        rewards[row["group"]].append(row["reward"])
    groups = {group: torch.tensor(values, dtype=torch.float64) for group, values in rewards.items()}
    return [(row["reward"] - groups[row["group"]].mean()) / (groups[row["group"]].std() + 1e-6) for row in rows]


def update(policy, old, reference, rows, *, temperature, tau, kappa, importance_cap=None, engine_is_old=False):
    """The loss of one update, each response's token statistics, and every parameter's gradient."""
    loss, tokens = 0, {}
    for row, advantage in zip(rows, advantages(rows), strict=True):
        targets = torch.tensor(row["response_ids"])
        with torch.no_grad():
            ref_logits = response_logits(reference, row)
            old_logprob = dense_stats(response_logits(old, row), ref_logits, targets, temperature)[0]
        logprob, entropy, distance = dense_stats(response_logits(policy, row), ref_logits, targets, temperature)
        score = distance * (entropy / math.log(policy.config.vocab_size)) ** kappa
        weight = len(targets) * (score / tau).softmax(0)
        sampled = torch.tensor(row.get("logprobs", []), dtype=torch.float64)
        rho = (logprob - (sampled if engine_is_old else old_logprob)).exp()
        correction = (old_logprob - sampled).exp().clamp(max=importance_cap) if importance_cap else 1
        terms = rho * advantage * weight, rho.clamp(0.8, 1.2) * advantage * weight
        loss = loss - (correction * torch.minimum(*terms)).mean() / len(rows)
        tokens[tuple(row["response_ids"])] = {
            "logprob": logprob.detach(),
            "entropy": entropy,
            "hellinger": distance,
            "weight": weight,
            "clipped": terms[1] < terms[0],
        }
    names, parameters = zip(*policy.named_parameters(), strict=True)
    return {
        "loss": loss.item(),
        "tokens": tokens,
        "gradients": dict(zip(names, torch.autograd.grad(loss, parameters), strict=True)),
    }


def relative_error(actual, expected):
    return ((actual.double() - expected).norm() / expected.norm()).item()


def assert_gradients(update, expected):
    for name, value in expected["gradients"].items():
        assert relative_error(update["gradients"][name], value) < 1e-4, name
