"""Defines each algorithm's preset, which says what its objective needs, so that settings are checked without torch."""

from dataclasses import dataclass

_PACKAGE = "megatron_dgpo.training.objectives."
_WITHOUT_REFERENCE = ("uniform", "future_kl", "top_entropy")
BUILT_IN_CREDIT = ("uniform", "future_kl", "divergence", "top_entropy")


@dataclass(frozen=True)
class AlgorithmSpec:
    """Describes an algorithm's objective. Settings under `algorithm` can override the fields up to `surrogate`."""

    credit: str
    aggregation: str
    clip_low: float = 0.2
    clip_high: float = 0.2
    clip_dual: float = 0  # 0 turns the dual clip off
    kl_coef: float = 0
    kl_estimator: str = "k3"
    entropy_coef: float = 0
    advantage: str = "normalised"
    surrogate: str = "token_ratio"
    objective: str = ""  # a subclass of `Objective`, as "module:Class", if the parts above cannot express it
    uses_reference: bool = False  # True if that class reads the reference's statistics
    uses_groups: bool = True  # False if that class also learns from a group whose rewards are all equal
    uses_reward: bool = True  # False if rewards are only reported; there are then no advantages and no ratios
    generates: bool = True  # False if the responses come from the data

    @property
    def objective_class(self) -> str:
        return self.objective or _PACKAGE + ("ppo:Ppo" if self.needs_critic else "base:Objective")

    @property
    def needs_reference(self) -> bool:
        return self.uses_reference or self.credit not in _WITHOUT_REFERENCE or self.kl_coef > 0

    @property
    def differentiates_reference(self) -> bool:
        """Returns whether the loss has an exact KL term, whose backward pass needs the reference model's logits."""
        return self.kl_coef > 0 and self.kl_estimator == "exact"

    @property
    def needs_critic(self) -> bool:
        return self.advantage == "critic"

    @property
    def needs_groups(self) -> bool:
        return self.uses_reward and self.uses_groups and not self.needs_critic

    @property
    def trains_on_equal_groups(self) -> bool:
        return not self.needs_groups or self.kl_coef > 0 or self.entropy_coef != 0


PRESETS = {
    "dgpo": AlgorithmSpec("divergence", "sequence_mean"),
    "grpo": AlgorithmSpec("uniform", "sequence_mean", kl_coef=0.001),
    "dapo": AlgorithmSpec("uniform", "token_mean", clip_high=0.28, clip_dual=10),
    "fipo": AlgorithmSpec("future_kl", "token_mean", clip_high=0.28, clip_dual=10),
    "ppo": AlgorithmSpec("uniform", "token_mean", advantage="critic"),
    "gspo": AlgorithmSpec("uniform", "sequence_mean", clip_low=3e-4, clip_high=4e-4, surrogate="sequence_ratio"),
    "cispo": AlgorithmSpec("uniform", "token_mean", clip_low=1, clip_high=4, surrogate="clipped_weight"),
    "dr_grpo": AlgorithmSpec("uniform", "constant", advantage="centred"),
    "rloo": AlgorithmSpec("uniform", "sequence_sum", advantage="leave_one_out"),
    "distill": AlgorithmSpec(
        "uniform",
        "token_mean",
        kl_coef=1,
        kl_estimator="exact",
        objective=_PACKAGE + "distill:Distill",
        uses_reward=False,
    ),
    "sft": AlgorithmSpec("uniform", "token_mean", objective=_PACKAGE + "sft:Sft", uses_reward=False, generates=False),
}
