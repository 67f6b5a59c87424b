"""One step by verl's own advantage and loss functions, in float64: verl_step.py MODEL REFERENCE ROLLOUTS OUTPUT"""

import json
import sys
from pathlib import Path

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoModelForCausalLM
from verl.trainer.ppo import core_algos
from verl.workers.config import ActorConfig

policy, reference = (AutoModelForCausalLM.from_pretrained(path, dtype=torch.float64) for path in sys.argv[1:3])
rows = list(map(json.loads, Path(sys.argv[3]).read_text().splitlines()))
actor = ActorConfig(strategy="fsdp", rollout_n=3, use_dynamic_bsz=True)  # its other fields keep verl's defaults


def logprob_and_entropy(model, part):
    found = []
    for row in part:
        ids = torch.tensor([row["prompt_ids"] + row["response_ids"]])
        p = torch.distributions.Categorical(logits=model(ids).logits[0, len(row["prompt_ids"]) - 1 : -1] / 0.7)
        found.append(torch.stack([p.log_prob(torch.tensor(row["response_ids"])), p.entropy()], 1))
    return pad_sequence(found, batch_first=True).unbind(2)


optimizer = torch.optim.AdamW(policy.parameters(), lr=3e-3, weight_decay=0.01)
with torch.no_grad():
    updates = [(part, *(logprob_and_entropy(x, part)[0] for x in (policy, reference))) for part in (rows[:6], rows[6:])]
for part, old, ref in updates * 2:
    mask = pad_sequence([torch.ones(len(row["response_ids"])) for row in part], batch_first=True).double()
    rewards = torch.zeros_like(mask)
    rewards[:, 0] = torch.tensor([row["reward"] for row in part])
    advantages, _ = core_algos.compute_grpo_outcome_advantage(rewards, mask, np.array([row["group"] for row in part]))
    logprob, entropy = logprob_and_entropy(policy, part)
    loss, metrics = core_algos.compute_policy_loss_vanilla(old, logprob, advantages, mask, actor.loss_agg_mode, actor)
    penalty = 0.05 * core_algos.kl_penalty(logprob, ref, actor.kl_loss_type) - 0.02 * entropy
    (loss + core_algos.agg_loss(penalty, mask, actor.loss_agg_mode)).backward()
    torch.nn.utils.clip_grad_norm_(policy.parameters(), 1.0)
    optimizer.step()
    optimizer.zero_grad()
    print(metrics)
torch.save(dict(policy.named_parameters()), sys.argv[4])
