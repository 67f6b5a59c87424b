"""An algorithm is a choice of parts. Each part is also a setting of the same name, which wins over the preset."""

from dataclasses import dataclass

BUILT_IN_CREDIT = ("uniform", "future_kl", "divergence")


@dataclass(frozen=True)
class Parts:
    credit: str
    aggregation: str
    clip_low: float = 0.2
    clip_high: float = 0.2
    clip_dual: float = 0
    """0 is none."""
    kl_coef: float = 0

    @property
    def needs_reference(self) -> bool:
        return self.credit not in ("uniform", "future_kl") or self.kl_coef > 0


PRESETS = {
    "dgpo": Parts("divergence", "sequence_mean"),
    "grpo": Parts("uniform", "sequence_mean", kl_coef=0.001),
    "dapo": Parts("uniform", "token_mean", clip_high=0.28, clip_dual=10),
    "fipo": Parts("future_kl", "token_mean", clip_high=0.28, clip_dual=10),
}
