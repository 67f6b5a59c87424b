"""DGPO's loss inside another trainer, with no Megatron. Run it: python examples/own_trainer.py"""

import torch

from megatron_dgpo import credit_weights, token_stats

torch.manual_seed(0)
vocab_size, width, lengths = 1000, 32, [5, 3]  # two responses to one prompt, one after the other
advantages = [0.7, -0.7]

# Your models' last hidden states at the positions that predict the response tokens, and their output matrices.
hidden, ref_hidden = torch.randn(8, width, requires_grad=True), torch.randn(8, width)
weight, ref_weight = (torch.randn(vocab_size, width) / 3).requires_grad_(), torch.randn(vocab_size, width) / 3
targets = torch.randint(vocab_size, (8,))

stats = token_stats(hidden, weight, ref_hidden, ref_weight, targets)
w = credit_weights(stats.hellinger, stats.entropy, lengths, vocab_size=vocab_size)
token_advantage = torch.tensor(advantages).repeat_interleave(torch.tensor(lengths)) * w
rho = (stats.logprob - stats.logprob.detach()).exp()  # after a step's first update, subtract the old log-probability
objective = torch.minimum(rho * token_advantage, rho.clamp(0.8, 1.2) * token_advantage)
loss = -torch.stack([response.mean() for response in objective.split(lengths)]).mean()
loss.backward()
print("weights:", [round(value, 2) for value in w.tolist()])
