"""The paper, computed densely in float64 on transformers' models, one response at a time. Imports nothing of ours."""

import itertools
import math
from collections import defaultdict
from functools import partial

import torch
from transformers import AutoModelForCausalLM


def load(folder, weights=None):
    kernels = {"attn_implementation": "sdpa", "experts_implementation": "eager"}
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float64, **kernels)
    with torch.no_grad():
        for name, parameter in file_names(model.named_parameters()).items() if weights else ():
            parameter.copy_(weights[name])
    return model


def file_names(tensors):
    """transformers holds a layer's experts in two tensors, and the files hold three for each expert."""
    named = {}
    for name, tensor in tensors:
        if name.endswith("experts.gate_up_proj"):
            for n, (gate, up) in enumerate(tensor.unflatten(1, (2, -1))):
                named[name.replace("gate_up_proj", f"{n}.gate_proj.weight")] = gate
                named[name.replace("gate_up_proj", f"{n}.up_proj.weight")] = up
        elif name.endswith("experts.down_proj"):
            named |= {name.replace("down_proj", f"{n}.down_proj.weight"): down for n, down in enumerate(tensor)}
        else:
            named[name] = tensor
    return named


def dense_stats(logits, ref_logits, targets, temperature=1.0):
    p, q = (logits.double() / temperature).softmax(-1), (ref_logits.double() / temperature).softmax(-1)
    logprob = (logits.double() / temperature).log_softmax(-1)[torch.arange(len(targets)), targets]
    return logprob, torch.special.entr(p).sum(-1).detach(), (1 - (p * q).sqrt().sum(-1)).detach()


def whole_stats(logits, ref_logits, targets, temperature=1.0):
    """All have a gradient. The divergences cover the rows that both models have."""
    log_p, rows = (logits.double() / temperature).log_softmax(-1), min(logits.shape[1], ref_logits.shape[1])
    ours, theirs = ((x[:, :rows].double() / temperature).log_softmax(-1) for x in (logits, ref_logits.detach()))
    return {
        "logprob": log_p[torch.arange(len(targets)), targets],
        "entropy": -(log_p.exp() * log_p).sum(-1),
        "hellinger": 1 - ((ours + theirs) / 2).exp().sum(-1),
        "reverse_kl": (ours.exp() * (ours - theirs)).sum(-1),
        "forward_kl": (theirs.exp() * (theirs - ours)).sum(-1),
    }


def sampled(row, key="response_ids"):
    """Without the tokens that the model only read."""
    return [x for x, own in zip(row.get(key, []), row.get("response_mask") or itertools.repeat(1), strict=False) if own]


def response_logits(model, row, routes=None):
    """A mixture takes `routes`, [input, layers, active], if given. It leaves those it took in `model.routes`."""

    def route(layer, gate, _, output):
        logits, weights, chosen = output
        if routes is not None:
            chosen = torch.as_tensor(routes)[:, layer].long()
            weights = logits.softmax(-1).gather(1, chosen)
            weights = weights / weights.sum(-1, keepdim=True) if gate.norm_topk_prob else weights
        taken.append(chosen)
        return logits, weights, chosen

    taken, gates = [], [layer.mlp.gate for layer in model.model.layers if hasattr(layer.mlp, "gate")]
    hooks = [gate.register_forward_hook(partial(route, layer)) for layer, gate in enumerate(gates)]
    logits = model(torch.tensor([[*row["prompt_ids"], *row["response_ids"][:-1]]])).logits
    for hook in hooks:
        hook.remove()
    model.routes = torch.stack(taken, 1) if taken else None
    logits = logits[0, len(row["prompt_ids"]) - 1 :]
    return logits[torch.tensor(row["response_mask"]).bool()] if row.get("response_mask") else logits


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


def on_the_side_of(rounded, rho):
    """Rounding can move a token across the clip's edge, which adds or removes its whole gradient. Such a token, and no
    other, takes the rounded ratio."""
    edges = torch.tensor([0.8, 1.2])
    crossed = torch.bucketize(rounded, edges) != torch.bucketize(rho, edges)
    factor = torch.where(crossed, rounded / rho.detach(), 1)
    assert factor.log().abs().max() < 0.3, "too far for rounding"
    return rho * factor


def update(
    policy, old, reference, rows, *, temperature, tau, kappa, importance_cap=None, engine_is_old=False, **variant
):
    """The loss of one update, each response's token statistics, and every parameter's gradient.

    `variant` departs from DGPO: token_mean, high, dual, beta, reverse_kl, raw_entropy, fipo, free_routes,
    or weight(entropy). With `rounded`, a bf16 trainer's token statistics, the clip takes the trainer's side.
    """
    loss, tokens = 0, {}
    for row, advantage in zip(rows, advantages(rows), strict=True):
        targets = torch.tensor(sampled(row))
        with torch.no_grad():
            ref_logits = response_logits(reference, row)
            old_logprob = dense_stats(response_logits(old, row, row.get("routes")), ref_logits, targets, temperature)[0]
        logits = response_logits(policy, row, None if variant.get("free_routes") else old.routes)
        logprob, entropy, distance = dense_stats(logits, ref_logits, targets, temperature)
        engine = torch.tensor(sampled(row, "logprobs"), dtype=torch.float64)
        rho = (logprob - (engine if engine_is_old else old_logprob)).exp()
        if variant.get("rounded"):
            rho = on_the_side_of(variant["rounded"][tuple(sampled(row))]["ratio"], rho)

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
            0 if dropped else (old_logprob - engine).exp().clamp(max=importance_cap) if importance_cap else 1
        )
        q_over_p = (log_q[range(len(targets)), targets] - logprob).exp()
        gain = gain - variant.get("beta", 0) * (q_over_p - q_over_p.log() - 1)
        everything = sum(len(sampled(other)) for other in rows)
        loss = loss - (gain.sum() / everything if variant.get("token_mean") else gain.mean() / len(rows))
        tokens[tuple(sampled(row))] = {
            "logprob": logprob.detach(),
            "entropy": entropy,
            "hellinger": distance,
            "weight": weight,
            "clipped": clipped,
            "dual": (rho > 10) & (advantage < 0),
        }
    trained = ((name.replace(".default", ""), x) for name, x in policy.named_parameters() if x.requires_grad)
    names, parameters = zip(*trained, strict=True)
    return {
        "loss": loss.item(),
        "tokens": tokens,
        "gradients": file_names(zip(names, torch.autograd.grad(loss, parameters), strict=True)),
    }


def relative_error(actual, expected):
    """An expert that got no token must get no gradient."""
    return ((actual.double() - expected).norm() / expected.norm().clamp(min=1e-300)).item()


def assert_gradients(update, expected, tolerance=1e-4):
    errors = {name: relative_error(update["gradients"][name], value) for name, value in expected["gradients"].items()}
    print("worst", max(errors.values()))
    for name, error in errors.items():
        assert error < tolerance, name
