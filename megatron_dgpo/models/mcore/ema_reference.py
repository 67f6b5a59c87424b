"""A moving reference is an exponential moving average (EMA) of the policy, or is reset to it at an interval."""

import torch
import torch.distributed as dist
from torch import Tensor

from megatron_dgpo.config.algorithm import AlgorithmConfig
from megatron_dgpo.models.mcore.policy import Policy
from megatron_dgpo.models.mcore.reference import Reference


class EmaReference:
    """Keeps fp32 weights, sharded like the policy's master weights. In bf16, small EMA steps would round to 0."""

    prefix = "reference."

    def __init__(self, policy: Policy, reference: Reference, settings: AlgorithmConfig) -> None:
        self.policy, self.settings = policy, settings
        self.model, self.shape, self.pg = policy.model, policy.shape, policy.pg
        trained = (parameter for parameter in policy.model.parameters() if parameter.requires_grad)
        self.pairs = list(zip(trained, reference.own_tensors(), strict=True))
        self.exact: dict[Tensor, tuple[int, Tensor]] = {}
        for parameter, theirs in self.pairs:
            if owned := policy.owned_state(parameter):
                part = theirs.view(-1)[owned[0] : owned[0] + len(owned[1]["master"])]
                self.exact[parameter] = owned[0], part.to(torch.float32, copy=True)

    @torch.no_grad()
    def after_step(self, step: int) -> None:
        every, decay = self.settings.reference_reset_every, self.settings.reference_decay
        if every and step % every:
            return
        for parameter, (_, exact) in self.exact.items():
            owned = self.policy.owned_state(parameter)
            assert owned
            exact.lerp_(owned[1]["master"], 1 - (decay or 0))  # a weight of 1 copies the master exactly
        self.adopt_loaded_state(0)

    def owned_state(self, parameter: Tensor) -> tuple[int, dict[str, Tensor]] | None:
        return (self.exact[parameter][0], {"master": self.exact[parameter][1]}) if parameter in self.exact else None

    @torch.no_grad()
    def adopt_loaded_state(self, updates: int) -> None:
        """Rebuilds the reference's weights from all ranks' fp32 shards, by an all-reduce of zero-padded copies."""
        for parameter, theirs in self.pairs:
            theirs.zero_()
            if parameter in self.exact:
                start, exact = self.exact[parameter]
                theirs.view(-1)[start : start + len(exact)] = exact
            if (copies := self.pg.copies(parameter)).size() > 1:
                dist.all_reduce(theirs, group=copies)
