"""Packs samples into the tensors of one forward pass."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from megatron_dgpo.batching.context import held_tokens
from megatron_dgpo.samples import Sample, WeightedSample


class Split(NamedTuple):
    """A split describes this rank's place in the parallel layout, as far as batching needs it."""

    data_rank: int
    data_ranks: int
    token_multiple: int
    device: torch.device
    context_rank: int = 0
    context_ranks: int = 1
    lockstep: int = 1
    """The number of neighbouring data-parallel ranks that share experts, and so run their micro-batches together."""

    def padded(self, sample: Sample) -> int:
        return sample.input_length + (-sample.input_length % (2 * self.context_ranks) if self.context_ranks > 1 else 0)


@dataclass
class MicroBatch:
    """In the shapes, [input] is this context-parallel rank's packed tokens, and [response] is all trained tokens."""

    samples: Sequence[Sample]
    input_ids: Tensor
    """[input]: each prompt and its response without the last token, then any padding as a sequence of its own."""
    position_ids: Tensor
    """[input], fp32: each token's position in its own sequence."""
    sequence_lengths: list[int]
    """The length of each whole sequence, over all context-parallel ranks, as in `cu_seqlens`."""
    cu_seqlens: Tensor
    """[sequences + 1], int32: where each sequence starts."""
    own: Tensor
    """[own]: the indices in [response] of the tokens that this context-parallel rank predicts."""
    positions: Tensor
    """[own]: the input position that predicts each of them."""
    sources: NDArray[np.int64]
    """[input], on the host: each token's index among the samples' input tokens, or -1 for padding."""
    size: int
    """The token count that decides how many layers are recomputed. Ranks that share experts must agree on it."""
    targets: Tensor
    """[response]: the id of each trained token."""
    response_lengths: list[int]
    advantage: Tensor
    """[response]: the advantage A of the token's response. With a critic it is the reward, until GAE replaces it."""
    loss_weight: Tensor
    """[response]: the token's weight in the loss of the whole update, over all ranks."""
    sampled_logprob: Tensor | None
    """[response]: the log-probabilities that the rollout engine reported."""
    old_logprob: Tensor | None = None
    """[response], on the last stage: the policy's log-probabilities before the step's first update."""
    old_value: Tensor | None = None
    returns: Tensor | None = None
    """[response], on the last stage: the critic's targets. `old_value` has its values before the first update."""
    ref_hidden: Tensor | None = None
    """The reference's final hidden states, kept on the last stage from its forward pass until the policy's."""
    routes: dict[int, Tensor] = field(default_factory=dict)
    """The experts that the policy chose for this rank's tokens in each of this rank's layers, for router replay."""

    def logprob_gap(self) -> Tensor | None:
        """Returns [response]: the absolute gap between the engine's and trainer's log-probabilities, if known."""
        if self.old_logprob is None or self.sampled_logprob is None:
            return None
        return (self.old_logprob - self.sampled_logprob).abs()


def make_microbatch(members: Sequence[WeightedSample], split: Split, size: int = 0) -> MicroBatch:
    """Packs `members`. With none, the batch is only padding, so that an idle rank still joins the collectives."""
    samples, advantages, loss_weights = zip(*members, strict=True) if members else ((), (), ())

    def joined(arrays: Sequence[ArrayLike], dtype: type) -> Tensor:
        return torch.from_numpy(np.concatenate([np.empty(0), *arrays]).astype(dtype)).to(split.device)

    lengths = [split.padded(sample) for sample in samples]
    padding = -sum(lengths) % split.token_multiple if samples else split.token_multiple
    lengths += [padding] if padding else []
    cu_seqlens = np.cumsum([0, *lengths])
    input_ids, real, predicts = (np.zeros(cu_seqlens[-1], kind) for kind in (np.int64, bool, bool))
    for start, sample in zip(cu_seqlens, samples, strict=False):
        end = start + sample.input_length
        input_ids[start:end], real[start:end] = np.append(sample.prompt_ids, sample.response_ids[:-1]), True
        # The loss mask is applied here: a tool's tokens are inputs, but never targets.
        predicts[end - len(sample.response_ids) : end] = True if sample.mask is None else sample.mask

    held = held_tokens(lengths, split.context_rank, split.context_ranks)
    responses = [sample.trained_length for sample in samples]
    logprobs = [sample.trained(sample.logprobs) for sample in samples if sample.logprobs is not None]
    return MicroBatch(
        samples=samples,
        input_ids=joined([input_ids[held]], np.int64),
        position_ids=joined([held - np.repeat(cu_seqlens[:-1], lengths)[held]], np.float32),
        sequence_lengths=lengths,
        cu_seqlens=joined([cu_seqlens], np.int32),
        own=joined([(predicts.cumsum() - 1)[held][predicts[held]]], np.int64),
        positions=joined([np.flatnonzero(predicts[held])], np.int64),
        sources=np.where(real, real.cumsum() - 1, -1)[held],
        size=size or len(input_ids),
        targets=joined([sample.trained(sample.response_ids) for sample in samples], np.int64),
        response_lengths=responses,
        advantage=joined([np.repeat(advantages, responses)], np.float32),
        loss_weight=joined([np.repeat(loss_weights, responses)], np.float32),
        sampled_logprob=joined(logprobs, np.float32) if len(logprobs) == len(samples) else None,
    )
