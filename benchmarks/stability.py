"""The paper's stability claim: the gradient's norm as the reference's probability of a sampled token goes to 0.

    python benchmarks/stability.py

It uses one response of 8 tokens over a vocabulary of 50, with advantage 1, in float64. At one position the policy gives
the sampled token p and the reference gives it q. The gradient is with respect to the policy's logits. The penalties
have the coefficient 1, which makes their shape plain; a recipe scales it down.
"""

import math

import torch

from megatron_dgpo import credit_weights, token_stats_from_logits
from megatron_dgpo.algorithm.losses import Clip, kl_penalty, token_ratio

TOKENS, VOCABULARY = 8, 50
METHODS = ("no penalty", "exact KL penalty", "k3 penalty (GRPO)", "DGPO", "DGPO, reverse KL")


def logits_with(probability: float) -> torch.Tensor:
    """Returns random logits that give token 0 this probability at position 0."""
    logits = torch.randn(TOKENS, VOCABULARY, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    logits[0, 0] = logits[0, 1:].logsumexp(0) + math.log(probability / (1 - probability))
    return logits


def gradient_norm(method: str, p: float, q: float) -> float:
    logits, reference, targets = logits_with(p).requires_grad_(), logits_with(q), torch.zeros(TOKENS, dtype=torch.long)
    stats = token_stats_from_logits(logits, reference, targets)
    log_p, log_q = logits.log_softmax(-1), reference.log_softmax(-1)
    kl = (log_p.exp() * (log_p - log_q)).sum(-1)
    divergence = {"DGPO": stats.hellinger, "DGPO, reverse KL": kl}.get(method, torch.zeros_like(kl))
    weight = credit_weights(divergence, stats.entropy, vocab_size=VOCABULARY)
    loss, _ = token_ratio(stats.logprob, stats.logprob.detach(), weight, [], Clip(0.2, 0.2))
    penalty = {"exact KL penalty": kl, "k3 penalty (GRPO)": kl_penalty(stats.logprob, log_q[:, 0])}.get(method, 0)
    return torch.autograd.grad((loss + penalty).mean(), logits)[0].norm().item()


def main() -> None:
    print("| p | q | " + " | ".join(METHODS) + " |\n" + "|---" * (2 + len(METHODS)) + "|")
    for p, q in [*((0.3, q) for q in (0.3, 1e-2, 1e-4, 1e-8, 1e-16, 1e-32)), (1e-3, 0.3), (1e-6, 0.3)]:
        print(f"| {p:g} | {q:g} | " + " | ".join(f"{gradient_norm(method, p, q):.3g}" for method in METHODS) + " |")


if __name__ == "__main__":
    main()
