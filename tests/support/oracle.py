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


def fipo_factor(rho, advantage, low, high, safety):
    """Straight from the definition, in quadratic time."""
    place = torch.arange(len(rho))
    decay = (2 ** (-(place - place[:, None]).double() / 32)).triu()
    factor = (decay @ (rho.log() * (rho <= 10))).exp().clamp(low, high)
    return torch.where((advantage < 0) & (rho > safety), factor.clamp(0.8, 1), factor)


def update(
    policy, old, reference, rows, *, temperature, tau, kappa, importance_cap=None, engine_is_old=False, **variant
):
    """The loss of one update, each response's token statistics, and every parameter's gradient.

    `variant` departs from DGPO: token_mean, high, dual, beta, reverse_kl, raw_entropy, fipo, or weight(entropy).
    """
    loss, tokens = 0, {}
    for row, advantage in zip(rows, advantages(rows), strict=True):
        targets = torch.tensor(row["response_ids"])
        with torch.no_grad():
            ref_logits = response_logits(reference, row)
            old_logprob = dense_stats(response_logits(old, row), ref_logits, targets, temperature)[0]
        logits = response_logits(policy, row)
        logprob, entropy, distance = dense_stats(logits, ref_logits, targets, temperature)
        sampled = torch.tensor(row.get("logprobs", []), dtype=torch.float64)
        rho = (logprob - (sampled if engine_is_old else old_logprob)).exp()

        log_p, log_q = ((x.detach() / temperature).log_softmax(-1) for x in (logits, ref_logits))
        divergence = (log_p.exp() * (log_p - log_q)).sum(-1) if variant.get("reverse_kl") else distance
        scale = 1 if variant.get("raw_entropy") else math.log(policy.config.vocab_size)
        weight = len(targets) * (divergence * (entropy / scale) ** kappa / tau).softmax(0)
        if "fipo" in variant:
            weight = fipo_factor(rho.detach(), advantage, *variant["fipo"])
        elif "weight" in variant:
            weight = variant["weight"](entropy)

        free = rho * advantage * weight
        gain = torch.minimum(free, rho.clamp(0.8, variant.get("high", 1.2)) * advantage * weight)
        if "dual" in variant and advantage < 0:
            gain = torch.maximum(gain, variant["dual"] * advantage * weight)
        clipped, dropped = gain != free, "fipo" in variant and advantage < 0 and (rho > 10).sum() > 1
        gain = gain * (
            0 if dropped else (old_logprob - sampled).exp().clamp(max=importance_cap) if importance_cap else 1
        )
        q_over_p = (log_q[range(len(targets)), targets] - logprob).exp()
        gain = gain - variant.get("beta", 0) * (q_over_p - q_over_p.log() - 1)
        everything = sum(len(other["response_ids"]) for other in rows)
        loss = loss - (gain.sum() / everything if variant.get("token_mean") else gain.mean() / len(rows))
        tokens[tuple(row["response_ids"])] = {
            "logprob": logprob.detach(),
            "entropy": entropy,
            "hellinger": distance,
            "weight": weight,
            "clipped": clipped,
            "dual": (rho > 10) & (advantage < 0),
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
