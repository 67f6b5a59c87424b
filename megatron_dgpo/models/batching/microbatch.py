"""Packs samples into the tensors of one forward pass."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from megatron_dgpo.models.batching.context import held_tokens
from megatron_dgpo.samples import Sample, WeightedSample


class BatchLayout(NamedTuple):
    """Describes this rank's place in the parallel layout, as far as batching needs it."""

    data_rank: int
    data_ranks: int
    token_multiple: int
    device: torch.device
    context_rank: int = 0
    context_ranks: int = 1
    lockstep: int = 1
    """This many neighbouring data-parallel ranks share experts, and so run their micro-batches together."""

    def padded(self, sample: Sample) -> int:
        return sample.input_length + (-sample.input_length % (2 * self.context_ranks) if self.context_ranks > 1 else 0)


class SharedPrompt(NamedTuple):
    tokens: int
    responses: int
    response_tokens: int
    """This is the total number of input tokens of the responses to this prompt."""


@dataclass
class MicroBatch:
    """Holds the packed tensors of one forward pass.

    In the shapes, [input] is this context-parallel rank's packed tokens, and [response] is all the trained tokens.
    """

    samples: Sequence[Sample]
    input_ids: Tensor
    """[input]: each prompt and its response without the last token, then any padding as a sequence of its own.

    Shared prompts come before these: first each such prompt without its last token, then the responses to each in turn.
    """
    position_ids: Tensor
    """[input], fp32: each token's position in its own sequence."""
    sequence_lengths: list[int]
    """These are the segments' whole lengths. A segment is a sequence, a shared prompt, or a response to one."""
    cu_seqlens: Tensor
    """[segments + 1], int32: the offset at which each segment starts."""
    shared_prompts: list[SharedPrompt]
    cu_responses: Tensor | None
    """[shared prompts + 1], int32: the running sum of their `response_tokens`, if there are any."""
    own: Tensor
    """[own]: the indices in [response] of the tokens that this context-parallel rank predicts."""
    positions: Tensor
    """[own]: the input position that predicts each of them."""
    sources: NDArray[np.int64]
    """[input], on the host: each token's index among the samples' input tokens, or -1 for padding."""
    repeats: NDArray[np.int64]
    """[input], on the host: the number of samples that each token belongs to, which is 0 for padding."""
    size: int
    """This token count decides how many layers are recomputed. Ranks that share experts must agree on it."""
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
    """The last stage keeps the reference's final hidden states here until the policy's forward pass."""
    routes: dict[int, Tensor] = field(default_factory=dict)
    """For router replay, this maps each of this rank's layers to the experts that the policy chose for its tokens."""

    def logprob_gap(self) -> Tensor | None:
        """Returns [response]: the absolute gap between the engine's and trainer's log-probabilities, if known."""
        if self.old_logprob is None or self.sampled_logprob is None:
            return None
        return (self.old_logprob - self.sampled_logprob).abs()


class _Segment(NamedTuple):
    """Describes the consecutive input tokens that one sample contributes, from its position `start` on."""

    sample: int
    start: int
    tokens: int
    padded: int
    repeats: int = 1


def _segments(bundles: Sequence[Sequence[Sample]], layout: BatchLayout) -> tuple[list[_Segment], list[SharedPrompt]]:
    prompts, rest, shared = list[_Segment](), list[_Segment](), []
    for bundle in bundles:
        first = len(rest)
        start = bundle[0].shared_length if len(bundle) > 1 else 0
        for sample in bundle:
            rest.append(_Segment(len(rest), start, sample.input_length - start, layout.padded(sample) - start))
        if start:
            prompts.append(_Segment(first, 0, start, start, len(bundle)))
            shared.append(SharedPrompt(start, len(bundle), sum(one.tokens for one in rest[first:])))
    return prompts + rest, shared


def make_microbatch(bundles: Sequence[Sequence[WeightedSample]], layout: BatchLayout, size: int = 0) -> MicroBatch:
    """Packs the samples. Those in the same bundle share their prompt, which needs a context-parallel size of 1.

    With no samples, the batch is only padding, so that an idle rank still joins the collectives.
    """
    bundles = sorted(bundles, key=lambda bundle: len(bundle) == 1)
    samples, advantages, loss_weights = zip(*chain(*bundles), strict=True) if bundles else ((), (), ())

    def joined(arrays: Sequence[ArrayLike], dtype: type) -> Tensor:
        return torch.from_numpy(np.concatenate([np.empty(0), *arrays]).astype(dtype)).to(layout.device)

    segments, shared = _segments([[one.sample for one in bundle] for bundle in bundles], layout)
    lengths = [segment.padded for segment in segments]
    padding = -sum(lengths) % layout.token_multiple if samples else layout.token_multiple
    if padding:
        lengths.append(padding)
    cu_seqlens, firsts = np.cumsum([0, *lengths]), np.cumsum([0, *(sample.input_length for sample in samples)])
    position_ids = np.arange(cu_seqlens[-1]) - np.repeat(cu_seqlens[:-1], lengths)
    input_ids, repeats, predicts = (np.zeros_like(position_ids, kind) for kind in (np.int64, np.int64, bool))
    sources = np.full_like(position_ids, -1)
    for offset, segment in zip(cu_seqlens, segments, strict=False):
        sample, real = samples[segment.sample], slice(offset, offset + segment.tokens)
        position_ids[real] += segment.start
        input_ids[real] = np.append(sample.prompt_ids, sample.response_ids)[position_ids[real]]
        sources[real], repeats[real] = firsts[segment.sample] + position_ids[real], segment.repeats
        if segment.repeats == 1:  # The loss mask is applied here: a tool's tokens are inputs, but never targets.
            predicts[real.stop - len(sample.response_ids) : real.stop] = True if sample.mask is None else sample.mask

    held = held_tokens(lengths, layout.context_rank, layout.context_ranks)
    responses = [sample.trained_length for sample in samples]
    logprobs = [sample.trained(sample.logprobs) for sample in samples if sample.logprobs is not None]
    return MicroBatch(
        samples=samples,
        input_ids=joined([input_ids[held]], np.int64),
        position_ids=joined([position_ids[held]], np.float32),
        sequence_lengths=lengths,
        cu_seqlens=joined([cu_seqlens], np.int32),
        shared_prompts=shared,
        cu_responses=joined([np.cumsum([0, *(one.response_tokens for one in shared)])], np.int32) if shared else None,
        own=joined([(predicts.cumsum() - 1)[held][predicts[held]]], np.int64),
        positions=joined([np.flatnonzero(predicts[held])], np.int64),
        sources=sources[held],
        repeats=repeats[held],
        size=size or len(input_ids),
        targets=joined([sample.trained(sample.response_ids) for sample in samples], np.int64),
        response_lengths=responses,
        advantage=joined([np.repeat(advantages, responses)], np.float32),
        loss_weight=joined([np.repeat(loss_weights, responses)], np.float32),
        sampled_logprob=joined(logprobs, np.float32) if len(logprobs) == len(samples) else None,
    )
