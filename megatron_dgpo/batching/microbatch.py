"""Samples packed into the tensors of one forward pass."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from megatron_dgpo.samples import Sample, WeightedSample


@dataclass
class MicroBatch:
    """[input] counts all the packed tokens; [response] counts those that are trained on."""

    samples: Sequence[Sample]
    tokens: Tensor
    """[input]: each prompt and its response without the last token, then any padding as a sequence of its own."""
    places: Tensor
    """[input], fp32: each token's position in its own sequence."""
    sequence_lengths: list[int]
    boundaries: Tensor
    """[sequences + 1], int32: where each sequence starts."""
    positions: Tensor
    """[response]: the input position that predicts each response token."""
    targets: Tensor
    """[response]"""
    response_lengths: list[int]
    advantage: Tensor
    """[response]: A of the token's response. With a critic it is the reward, until the token's own replaces it."""
    share: Tensor
    """[response]: the token's part in the loss of the whole update, over all ranks."""
    sampled_logprob: Tensor | None
    """[response]: what the rollout engine reported."""
    old_logprob: Tensor | None = None
    """[response], on the last stage: the policy's before the step's first update."""
    old_value: Tensor | None = None
    returns: Tensor | None = None
    """[response], on the last stage: the critic's values before the step's first update, and its targets."""
    ref_hidden: Tensor | None = None
    """The reference's last hidden states, on the last stage, from its forward pass until the policy's."""

    def logprob_gap(self) -> Tensor | None:
        """[response]: how far the engine's log-probabilities are from the trainer's, where both are known."""
        if self.old_logprob is None or self.sampled_logprob is None:
            return None
        return (self.old_logprob - self.sampled_logprob).abs()


def make_microbatch(members: Sequence[WeightedSample], multiple: int, device: torch.device) -> MicroBatch:
    """With no members, the batch is padding that keeps an idle rank in step."""
    samples, advantages, shares = zip(*members, strict=True) if members else ((), (), ())

    def joined(arrays: Sequence[ArrayLike], dtype: type) -> Tensor:
        return torch.from_numpy(np.concatenate([np.empty(0), *arrays]).astype(dtype)).to(device)

    lengths = [sample.input_length for sample in samples]
    responses = [len(sample.response_ids) for sample in samples]
    padding = -sum(lengths) % multiple if samples else multiple
    sequence_lengths = [*lengths, padding] if padding else lengths
    inputs = [part for sample in samples for part in (sample.prompt_ids, sample.response_ids[:-1])]
    ends = np.cumsum(sequence_lengths)
    logprobs = [sample.logprobs for sample in samples if sample.logprobs is not None]
    return MicroBatch(
        samples=samples,
        tokens=joined([*inputs, np.zeros(padding)], np.int64),
        places=joined([np.arange(length) for length in sequence_lengths], np.float32),
        sequence_lengths=sequence_lengths,
        boundaries=joined([[0], ends], np.int32),
        positions=joined([np.arange(end - count, end) for end, count in zip(ends, responses, strict=False)], np.int64),
        targets=joined([sample.response_ids for sample in samples], np.int64),
        response_lengths=responses,
        advantage=joined([np.repeat(advantages, responses)], np.float32),
        share=joined([np.repeat(shares, responses)], np.float32),
        sampled_logprob=joined(logprobs, np.float32) if len(logprobs) == len(samples) else None,
    )
