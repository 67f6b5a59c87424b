"""The transformers engine: every rank holds a transformers copy of the policy, and decodes one batch at a time.

It has its own decoding loop because `generate` would apply the checkpoint's top-k and repetition penalty, sample all
rows from one random stream, read a group's prompt once for each response, and keep finished rows in the batch.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers import AutoConfig, AutoModelForCausalLM
from transformers.initialization import no_init_weights

from megatron_dgpo.algorithm.head.tiles import operand_dtype
from megatron_dgpo.config.schema import Config
from megatron_dgpo.models.files.folder import ModelFolder
from megatron_dgpo.models.files.weight_map import as_stored
from megatron_dgpo.rollout.engines.interface import Completion, Load, Request, T, WeightSource
from megatron_dgpo.rollout.engines.stop_texts import stop_texts
from megatron_dgpo.runtime.world import World

# Fine-tuning leaves such keys in config.json. They change what a forward pass returns, or ask for optional kernels.
_PLAIN_FORWARD: dict[str, bool | None] = {"return_dict": True}
_PLAIN_FORWARD |= dict.fromkeys(("output_router_logits", "output_attentions", "output_hidden_states"), False)
_PLAIN_FORWARD |= dict.fromkeys(("attn_implementation", "_attn_implementation", "experts_implementation"))


class TransformersReplica:
    size = 1

    def __init__(self, folder: ModelFolder, config: Config, stop_ids: Sequence[int], world: World) -> None:
        self.world, self.settings, self.stop_ids = world, config.rollout, list(stop_ids)
        self.stop_texts = stop_texts(folder.path, *config.rollout.stop)
        self.wanted: dict[int, Request] = {}
        self.batch: Iterator[list[tuple[int, Completion]]] = iter(())
        self.tokens = 0
        settings = AutoConfig.for_model(**folder.config | _PLAIN_FORWARD)
        fastest = operand_dtype(getattr(torch, config.model.dtype), world.device)
        with no_init_weights():  # they come from the policy
            model = AutoModelForCausalLM.from_config(settings, dtype=fastest)
        model.tie_weights()
        self.model = model.to(world.device).eval().requires_grad_(False)
        self.routed: list[Tensor] = []  # each layer's routes in the latest forward pass, [tokens, active]
        if config.rollout.routes:
            for layer in self.model.model.layers:
                layer.mlp.gate.register_forward_hook(lambda _, __, output: self.routed.append(output[2]))

    @contextmanager
    def serving(self, policy: WeightSource) -> Iterator[None]:
        stale = as_stored(self.model.named_parameters())
        for name, tensor in policy.weights():
            stale.pop(name).copy_(tensor)
        if stale:
            raise RuntimeError(f"the weight sync did not reach {', '.join(stale)}")
        yield

    def add(self, key: int, request: Request) -> None:
        self.wanted[key] = request

    def abort(self, keys: Collection[int]) -> dict[int, Completion]:
        """Cancels these requests. It returns an empty dict, because this engine keeps no partial responses."""
        for key in keys:
            del self.wanted[key]
        if not self.wanted:
            self.batch = iter(())  # this frees its KV cache
        return {}

    def step(self) -> list[tuple[int, Completion]]:
        while (ended := next(self.batch, None)) is None:
            self.batch = self._decode(*zip(*islice(self.wanted.items(), self.settings.max_sequences), strict=True))
        self.abort([key for key, _ in ended])
        return ended

    def load(self) -> Load:
        return Load(self.settings.max_sequences, tokens=self.tokens)

    def broadcast(self, value: T) -> T:
        return value

    def _forward(self, inputs: Tensor, mask: Tensor, cache: Any) -> tuple[Tensor, Any, Sequence[np.ndarray]]:
        """Returns the last position's logits, the KV cache, and each row's MoE experts, as [tokens, layers, top-k]."""
        positions = (mask.cumsum(1) - 1).clamp(min=0)[:, -inputs.shape[1] :]
        output = self.model.model(inputs, mask, position_ids=positions, past_key_values=cache, use_cache=True)
        routes = [*torch.stack(self.routed, 1).unflatten(0, inputs.shape).byte().cpu().numpy()] if self.routed else []
        self.routed.clear()
        return self.model.lm_head(output.last_hidden_state[:, -1]), output.past_key_values, routes

    def _decode(self, keys: Sequence[int], requests: Sequence[Request]) -> Iterator[list[tuple[int, Completion]]]:
        """Yields the responses that have ended after each decode step."""
        device, limits = self.world.device, np.array([request.max_tokens for request in requests])
        limit = limits.max()
        # Each request has its own random numbers, so its response does not depend on the layout or its neighbours.
        noise = torch.from_numpy(np.stack([np.random.default_rng(r.seed).random(limit) for r in requests])).to(device)
        temperature, top_p = torch.tensor([(r.temperature, r.top_p) for r in requests], device=device).T
        top_k = np.array([request.top_k for request in requests])
        tokens = np.zeros((len(requests), limit), np.int32)
        logprobs = np.zeros((len(requests), limit), np.float32)

        prompts: dict[bytes, int] = {}
        # Requests with the same tokens so far share a row of the batch, so a group's prompt is computed once.
        rows = np.array([prompts.setdefault(request.prompt_ids.tobytes(), len(prompts)) for request in requests])
        distinct = [np.frombuffer(ids, np.int32) for ids in prompts]
        common = _common_beginning(distinct)  # a system prompt or a tool's schema is computed once for all prompts
        inputs, mask = (x.to(device) for x in _left_padded([ids[common:] for ids in distinct]))
        live, cache, routes = np.arange(len(requests)), None, [list[np.ndarray]() for _ in requests]
        if common:
            beginning = torch.tensor(distinct[0][None, :common], dtype=torch.long, device=device)
            _, cache, taken = self._forward(beginning, torch.ones_like(beginning), None)
            cache.batch_repeat_interleave(len(distinct))
            mask = torch.nn.functional.pad(mask, (common, 0), value=1)
            routes = [list(taken) for _ in requests]

        resumed = [request.prompt_ids[len(request.prompt_ids) - request.resumed_tokens :] for request in requests]

        def completion(number: int, length: int, truncated: bool) -> Completion:
            taken = np.concatenate(routes[number]).ravel() if routes[number] else None
            return Completion(tokens[number, :length].copy(), logprobs[number, :length].copy(), truncated, routes=taken)

        for length in range(1, limit + 1):
            logits, cache, taken = self._forward(inputs, mask, cache)
            if len(taken):  # the slice leaves out the padding
                for number, row in zip(live.tolist(), rows, strict=True):
                    routes[number].append(taken[row][common - len(requests[number].prompt_ids) :])
            chosen, logprob = sample(
                keep_top_k(logits[rows], top_k[live]), temperature[live], top_p[live], noise[live, length - 1]
            )
            tokens[live, length - 1], logprobs[live, length - 1] = chosen.cpu().numpy(), logprob.cpu().numpy()

            stopped = np.isin(tokens[live, length - 1], self.stop_ids)
            if self.stop_texts:
                stopped |= [self.stop_texts.end(np.append(resumed[n], tokens[n, :length])) for n in live]
            done = stopped | (length == limits[live])
            self.tokens += len(live)
            yield [
                (keys[number], completion(number, length, not ended))
                for number, ended in zip(live[done].tolist(), stopped[done], strict=True)
                if keys[number] in self.wanted
            ]
            done |= [keys[number] not in self.wanted for number in live.tolist()]
            if done.all():
                return
            live = live[~done]
            following: dict[tuple[int, int], int] = {}
            pairs = zip(rows[~done].tolist(), tokens[live, length - 1].tolist(), strict=True)
            rows = np.array([following.setdefault(pair, len(following)) for pair in pairs])
            parents, sampled = torch.tensor(list(following), device=device).T
            if [parent for parent, _ in following] != list(range(len(mask))):
                cache.batch_select_indices(parents)
            inputs, mask = sampled[:, None], torch.nn.functional.pad(mask[parents], (0, 1), value=1)


def _common_beginning(prompts: Sequence[np.ndarray]) -> int:
    """Counts the tokens with which several prompts all begin. Each keeps at least one token of its own."""
    shortest = min(map(len, prompts)) - 1 if prompts[1:] else 0
    return int(np.flatnonzero(np.ptp([ids[:shortest] for ids in prompts], axis=0)).min(initial=shortest))


def _left_padded(prompts: Sequence[np.ndarray]) -> tuple[Tensor, Tensor]:
    """Returns ids and a mask, [prompts, longest]. The mask comes from lengths, as a pad token may be a real one."""
    longest = max(map(len, prompts))
    ids = np.stack([np.pad(prompt, (longest - len(prompt), 0)) for prompt in prompts])
    mask = np.stack([np.arange(longest) >= longest - len(prompt) for prompt in prompts])
    return torch.from_numpy(ids).long(), torch.from_numpy(mask).long()


def keep_top_k(logits: Tensor, top_k: np.ndarray) -> Tensor:
    """Sets all but each row's `top_k` largest logits to -inf, before top-p as in vLLM. A `top_k` of 0 keeps all."""
    if not top_k.any():
        return logits
    counts = np.where(top_k, top_k, logits.shape[1]).clip(max=logits.shape[1])
    last = torch.from_numpy(counts - 1).to(logits.device)[:, None]
    return logits.masked_fill(logits < logits.topk(counts.max()).values.gather(1, last), -torch.inf)


def sample(logits: Tensor, temperature: Tensor, top_p: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Returns a token and its log-probability for each row of [rows, vocabulary]. `noise` is uniform on [0, 1)."""
    greedy = temperature == 0
    probability = (logits.float() / temperature.masked_fill(greedy, 1)[:, None]).softmax(-1)
    if (top_p < 1).any():
        ranked, order = probability.sort(descending=True)
        outside = (ranked.cumsum(-1) - ranked >= top_p[:, None]) & (top_p[:, None] < 1)
        probability.scatter_(1, order, ranked.masked_fill(outside, 0))
    # In fp32 a running sum near 1 would round the vocabulary's long tail away.
    cumulative = probability.cumsum(-1, dtype=torch.float64)
    total = cumulative[:, -1:]
    chosen = torch.searchsorted(cumulative, noise[:, None] * total, right=True).clamp_(max=logits.shape[1] - 1)
    if greedy.any():
        chosen = torch.where(greedy[:, None], logits.argmax(-1, keepdim=True), chosen)
    return chosen[:, 0], (probability.gather(1, chosen) / total).log()[:, 0].float()
