"""Computes the expected results with transformers in float64 and dense softmaxes. It shares no trainer code."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM

from megatron_dgpo.commands.doctor.miniature import TEMPERATURE
from megatron_dgpo.config.algorithm import AlgorithmConfig
from megatron_dgpo.models.files.folder import ModelFolder
from megatron_dgpo.models.files.weight_map import as_stored
from megatron_dgpo.samples import Group, Sample


def load(folder: ModelFolder, device: torch.device, weights: Mapping[str, Tensor] | None = None) -> Any:
    """Loads the folder's model in float64. It copies in `weights` if given, and otherwise merges any LoRA adapter."""
    kernels = {"attn_implementation": "sdpa", "experts_implementation": "eager"}
    model = AutoModelForCausalLM.from_pretrained(folder.path, dtype=torch.float64, **kernels).to(device)
    stored = as_stored(model.state_dict().items())
    if weights:
        for name, tensor in weights.items():
            stored[name].copy_(tensor)
    else:
        for module, a, b, scale in _matrices(folder, device):
            stored[f"{module}.weight"].add_(b @ a, alpha=scale)
    return model


def _matrices(folder: ModelFolder, device: torch.device) -> Iterator[tuple[str, Tensor, Tensor, float]]:
    """Yields the name of each adapted module, with its A, its B and their scale."""
    if adapter := folder.adapter:
        for module in (name.removesuffix(".lora_A.weight") for name in adapter.tensors if ".lora_A." in name):
            a, b = (adapter.tensors[f"{module}.lora_{letter}.weight"].to(device, torch.float64) for letter in "AB")
            yield module, a, b, adapter.lora.scale


def adapter_gradients(gradients: dict[str, Tensor], folder: ModelFolder, device: torch.device) -> dict[str, Tensor]:
    """Converts gradients of the merged weights to those of LoRA's A and B. Without LoRA, it returns `gradients`."""
    found: dict[str, Tensor] = {}
    for module, a, b, scale in _matrices(folder, device):
        whole = scale * gradients[f"{module}.weight"]
        found |= {f"{module}.lora_A.weight": b.T @ whole, f"{module}.lora_B.weight": whole @ a.T}
    return found or gradients


def _distributions(model: Any, sample: Sample) -> Tensor:
    """Returns the log-probabilities of the whole vocabulary at each response token: [response, vocabulary]."""
    ids = torch.tensor([[*sample.prompt_ids, *sample.response_ids]], device=model.device, dtype=torch.long)
    return (model(ids).logits[0, len(sample.prompt_ids) - 1 : -1] / TEMPERATURE).log_softmax(-1)


def _sampled(distributions: Tensor, sample: Sample) -> Tensor:
    return distributions[range(len(distributions)), sample.response_ids.tolist()]


def _divergences(log_p: Tensor, log_q: Tensor) -> dict[str, Tensor]:
    return {
        "hellinger": 1 - ((log_p + log_q) / 2).exp().sum(-1),
        "reverse_kl": (log_p.exp() * (log_p - log_q)).sum(-1),
        "forward_kl": (log_q.exp() * (log_q - log_p)).sum(-1),
    }


def gradients(policy: Any, reference: Any, groups: Sequence[Group], algorithm: AlgorithmConfig) -> dict[str, Tensor]:
    """Returns the gradients of a first update, in which every ratio is 1. The algorithm is dgpo, distill or sft."""
    responses, tokens = sum(map(len, groups)), sum(len(sample.response_ids) for group in groups for sample in group)
    for group in groups:
        rewards = torch.tensor([sample.reward for sample in group], dtype=torch.float64)
        for sample, advantage in zip(group, (rewards - rewards.mean()) / (rewards.std() + 1e-6), strict=True):
            log_p, log_q = _distributions(policy, sample), _distributions(reference, sample).detach()
            entropy, divergences = -(log_p.exp() * log_p).sum(-1), _divergences(log_p, log_q)
            loss = algorithm.spec.kl_coef * divergences[algorithm.exact_divergence]
            loss = loss - algorithm.spec.entropy_coef * entropy
            if algorithm.name == "sft":
                loss = loss - _sampled(log_p, sample)
            if algorithm.name != "dgpo":
                (loss.sum() / tokens).backward()
                continue
            score = divergences["hellinger"] * (entropy / math.log(log_p.shape[1])) ** algorithm.kappa
            weight = len(score) * (score.detach() / algorithm.tau).softmax(0)
            ((loss - advantage.item() * weight * _sampled(log_p, sample)).mean() / responses).backward()
    return as_stored((name, parameter.grad) for name, parameter in policy.named_parameters())


@torch.no_grad()
def engine_errors(model: Any, sample: Sample) -> Tensor:
    """Returns [response]: the absolute difference between the engine's log-probabilities and the model's."""
    return (_sampled(_distributions(model, sample), sample).cpu() - torch.tensor(sample.logprobs)).abs()
