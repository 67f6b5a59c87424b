"""Credit assignment decides how a response's advantage is shared among its tokens."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

import torch
from torch import Tensor


@torch.no_grad()
def credit_weights(
    hellinger: Tensor,
    entropy: Tensor,
    lengths: Sequence[int] | Tensor | None = None,
    *,
    vocab_size: int | None = None,
    tau: float = 0.5,
    kappa: float = 1.0,
    entropy_norm: Literal["log_vocab", "none"] = "log_vocab",
    weighting: Literal["softmax", "rank", "proportional", "top_fifth"] = "softmax",
    uniform_share: float = 0.0,
) -> Tensor:
    """Computes w_t = T * softmax_t(s_t / tau) within each response, where s_t = d_t * (H_t / ln V) ^ kappa.

    hellinger, entropy: [tokens], the responses one after another with no padding.
    lengths: each response's token count T. By default all the tokens are one response.
    vocab_size: V; not needed with entropy_norm="none", which uses H_t as it is.
    weighting: how scores become weights. Only the softmax uses tau, or depends on the scale of the scores.
    uniform_share: this part of the credit is spread evenly, so that no weight is below it.
    Returns [tokens], with mean 1 over each response and no gradient.
    """
    if hellinger.ndim != 1 or entropy.shape != hellinger.shape:
        raise ValueError(
            f"hellinger and entropy must both be [tokens], not {list(hellinger.shape)} and {list(entropy.shape)}"
        )
    if lengths is None:
        lengths = [len(hellinger)]
    sizes = lengths.tolist() if isinstance(lengths, Tensor) else list(lengths)
    if sum(sizes) != len(hellinger) or any(size < 0 for size in sizes):
        raise ValueError(
            f"lengths must be counts that add up to the {len(hellinger)} tokens; their sum is {sum(sizes)}"
        )
    if not (tau > 0 and kappa >= 0):
        raise ValueError(f"tau must be positive and kappa at least 0, not {tau} and {kappa}")
    forms = _WEIGHTINGS | {"softmax": partial(_unit_mean_softmax, tau=tau)}
    if weighting not in forms or not 0 <= uniform_share <= 1:
        raise ValueError(
            f"weighting must be one of {sorted(forms)} and uniform_share in [0, 1], "
            f"not {weighting!r} and {uniform_share}"
        )

    dtype = torch.promote_types(hellinger.dtype, torch.float32)
    gate = (entropy.to(dtype) / _entropy_scale(entropy_norm, vocab_size)) ** kappa  # 0 ** 0 is 1
    score = hellinger.to(dtype) * gate
    weights = [forms[weighting](response) for response in score.split(sizes) if len(response)]
    return torch.cat(weights).lerp_(score.new_ones(()), uniform_share) if weights else score


@torch.no_grad()
def top_entropy_weights(entropy: Tensor, lengths: Sequence[int]) -> Tensor:
    """Shares a response's credit equally among the fifth of its tokens with the highest entropy."""
    return torch.cat([_top_fifth(one) for one in entropy.split(list(lengths))])


def _entropy_scale(entropy_norm: str, vocab_size: int | None) -> float:
    if entropy_norm == "none":
        return 1.0
    if entropy_norm != "log_vocab":
        raise ValueError(f"entropy_norm must be 'log_vocab' or 'none', not {entropy_norm!r}")
    if vocab_size is None or vocab_size < 2:
        raise ValueError(f"entropy_norm='log_vocab' needs a vocab_size of at least 2, not {vocab_size}")
    return math.log(vocab_size)


def _unit_mean_softmax(score: Tensor, tau: float) -> Tensor:
    # Dividing by the mean, where T * softmax would round twice, gives exactly 1 for equal scores.
    unnormalised = ((score - score.max()) / tau).exp()
    return unnormalised / unnormalised.mean()


def _top_fifth(score: Tensor) -> Tensor:
    chosen = (score >= score.sort().values[-(-4 * (len(score) - 1) // 5)]).to(score.dtype)  # from the 0.8 quantile up
    return chosen / chosen.mean()


def _by_rank(score: Tensor) -> Tensor:
    """Returns weights that rise evenly with the score's rank, from near 0 to near 2. Ties get their mean rank."""
    ordered = score.sort().values
    below, up_to = torch.searchsorted(ordered, score), torch.searchsorted(ordered, score, right=True)
    return (below + up_to).to(score.dtype) / len(score)


def _in_proportion(score: Tensor) -> Tensor:
    return torch.where(score.mean() > 0, score / score.mean(), 1)


_WEIGHTINGS: dict[str, Callable[[Tensor], Tensor]] = {
    "rank": _by_rank,
    "proportional": _in_proportion,
    "top_fifth": _top_fifth,
}
