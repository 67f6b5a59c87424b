"""Decides how many prompts an audit takes, and how many tokens of each response it branches from."""

from dataclasses import dataclass

from megatron_dgpo.commands.audit.influence import CONTINUATIONS
from megatron_dgpo.commands.audit.records import Records
from megatron_dgpo.errors import DgpoError

DEFAULT_PROMPTS = 256
_MOST_POSITIONS = 16
_WANTED_PROMPTS = 64  # With a small budget, the positions are reduced first, to keep this many prompts.
_ROUND_SHARE = 0.8  # A round plans to spend this much of what is left, because its cost is only estimated.


@dataclass(frozen=True)
class Budget:
    tokens: int | None
    prompts: int | None
    """At least one of the two limits is set."""
    group_size: int
    length: float
    """This is the expected length of a response."""

    def __post_init__(self) -> None:
        if self.tokens and self.tokens < self.prompt_cost:
            raise DgpoError(
                f"--budget {self.tokens:,} is too small to audit even one response; that takes about "
                f"{self.prompt_cost:,.0f} tokens, and a conclusion takes at least {_WANTED_PROMPTS} times as many"
            )

    @property
    def positions(self) -> int:
        if not self.tokens:
            return _MOST_POSITIONS
        each = self.tokens / min(self.prompts or _WANTED_PROMPTS, _WANTED_PROMPTS) / self.length
        return max(1, min(_MOST_POSITIONS, int((each - self.group_size) / CONTINUATIONS)))

    @property
    def prompt_cost(self) -> float:
        """Estimates how many tokens are generated for one prompt: its group of responses, and the continuations.

        Each audited token needs continuations from two prefixes, and a continuation is about half a response long.
        """
        return self.length * (self.group_size + CONTINUATIONS * min(self.positions, (self.length + 1) / 2))

    @property
    def most_tokens(self) -> float:
        return min(limit for limit in (self.tokens, self.prompts and self.prompts * self.prompt_cost) if limit)

    def affordable(self, records: Records, count: int) -> int:
        """Returns how many of the first `count` prompts fit in the token budget. Their groups must already exist."""
        spent = 0
        for prompt in range(count):
            spent += records.tokens(prompt)
            if self.tokens and spent > self.tokens and records.missing_cuts(prompt):
                return prompt
        return count

    def next_round(self, records: Records, count: int) -> int:
        """Returns how many prompts to add to the `count` finished ones."""
        limits = [self.prompts - count] if self.prompts else []
        if self.tokens:
            spent = sum(map(records.tokens, range(count)))
            each = (spent + self.prompt_cost) / (count + 1)
            nearly_spent = spent > 0.9 * self.tokens
            least = 0 if count else 1
            limits.append(0 if nearly_spent else max(least, int(_ROUND_SHARE * (self.tokens - spent) / each)))
        return min(limits)
