"""Keeps the responses to one prompt together, so that a micro-batch computes their prompt once."""

from collections.abc import Sequence

from megatron_dgpo.models.batching.packing import Bundle, cut_evenly, cut_in_order
from megatron_dgpo.models.batching.sizing import Sizing
from megatron_dgpo.models.files.shape import ModelShape
from megatron_dgpo.samples import Sample

# A smaller saving can be lost again: the ranks are balanced more coarsely, and the attention needs a second call.
LEAST_SAVING = 0.1
# A bundle may outgrow the preferred size of a micro-batch until it is this many times as long as its prompt.
_PROMPTS = 8


def share_out_groups(
    samples: Sequence[Sample], alone: Sequence[Bundle], shape: ModelShape, sizing: Sizing, ranks: int
) -> list[list[Bundle]]:
    """Returns each rank's bundles. `alone` has one bundle for each sample, with no prompt shared.

    A group is split only where one rank's load ends and the next one's begins, or if it is too long for a micro-batch.
    """
    tokens, prompt_tokens = [one.tokens for one in alone], [sample.shared_length for sample in samples]
    costs, prompt_costs = [one.cost for one in alone], [shape.forward_flops(length, 0) for length in prompt_tokens]

    def total(group: list[int], sizes: list[int], shared: list[int]) -> int:
        return sum(sizes[index] for index in group) - (len(group) - 1) * shared[group[0]]

    def split(group: list[int], most: float) -> list[list[int]]:
        limit = min(sizing.budget, most) if prompt_tokens[group[0]] else 0
        return [piece for (piece,) in cut_in_order([group], tokens, prompt_tokens, limit)]

    # The budget's cuts come first, so that the ranks are balanced with the copies of prompts that those cuts add.
    groups, shares = [piece for group in _groups(samples) for piece in split(group, sizing.budget)], []
    for share in cut_evenly(groups, costs, prompt_costs, ranks):
        target = sizing.target(sum(total(group, tokens, prompt_tokens) for group in share))
        pieces = [one for group in share for one in split(group, max(target, _PROMPTS * prompt_tokens[group[0]]))]
        shares.append(
            [Bundle(one, total(one, tokens, prompt_tokens), total(one, costs, prompt_costs)) for one in pieces]
        )
    return shares


def _groups(samples: Sequence[Sample]) -> list[list[int]]:
    """Groups the indices of the samples that have the same prompt.

    In a mixture of experts, the rollout engine must also have sent the prompt's tokens to the same experts.
    """
    groups: dict[tuple[bytes, bytes], list[int]] = {}
    for index, sample in enumerate(samples):
        routes = b""
        if sample.routes is not None:
            routes = sample.routes.reshape(sample.input_length, -1)[: sample.shared_length].tobytes()
        groups.setdefault((sample.prompt_ids.tobytes(), routes), []).append(index)
    return list(groups.values())
