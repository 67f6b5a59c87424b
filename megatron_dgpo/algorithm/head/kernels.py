"""These Triton kernels process one tile of logits. sweep.py and gradient.py have the same steps in torch.

Offsets are 64-bit: a trainer's whole logits can have more than 2^31 elements. Inputs may have any strides.
"""

import triton
import triton.language as tl
from torch import Tensor

BLOCK, WARPS = 1024, 8


@triton.jit
def _load(row, stride, columns, count, scale):
    return tl.load(row + columns * stride, mask=columns < count, other=float("-inf")).to(tl.float32) * scale


@triton.jit
def _at_least(values, floor):
    return tl.where(values < floor, floor, values)  # tl.maximum would swallow a NaN


@triton.jit
def _add(place, kept, new):
    tl.store(place, kept + tl.sum(new))


@triton.jit
def sweep_kernel(
    policy, policy_down, policy_across,
    reference, reference_down, reference_across,
    targets, maxima, sums, state_stride, first_row, count, scale, floor,
    WITH_REFERENCE: tl.constexpr, KL_SUMS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Adds a tile to the running maxima and sums. Each program reads one token's row twice: for maxima, then sums."""
    token, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK).to(tl.int64)
    policy, reference = policy + token * policy_down, reference + token * reference_down
    maxima, sums = maxima + token, sums + token
    old_z = tl.load(maxima)
    old_y = tl.load(maxima + state_stride) if WITH_REFERENCE else old_z
    zeros = tl.zeros([BLOCK], tl.float32)
    top_z, top_y = zeros + old_z, zeros + old_y
    for start in range(0, count, BLOCK):
        top_z = tl.maximum(top_z, _load(policy, policy_across, start + lanes, count, scale))
        if WITH_REFERENCE:
            top_y = tl.maximum(top_y, _load(reference, reference_across, start + lanes, count, scale))
    new_z, new_y = tl.max(top_z), tl.max(top_y)

    target = tl.load(targets + token) - first_row
    aa, aaz, at_target, bb, ab, ref_at_target, aay, bbd = zeros, zeros, zeros, zeros, zeros, zeros, zeros, zeros
    for start in range(0, count, BLOCK):
        columns = start + lanes
        real = columns < count
        z = _load(policy, policy_across, columns, count, scale)
        at_target += tl.where(real & (columns == target), z, 0.0)
        unclamped = z - new_z
        z = _at_least(unclamped, floor)
        a = tl.where(real, tl.exp(z), 0.0)
        aa += a * a
        aaz += a * a * z
        if WITH_REFERENCE:
            y = _load(reference, reference_across, columns, count, scale)
            ref_at_target += tl.where(real & (columns == target), y, 0.0)
            b = tl.where(real, tl.exp(_at_least(y - new_y, floor)), 0.0)
            bb += b * b
            ab += a * b
            if KL_SUMS > 0:
                aay += a * a * tl.where(real, y - new_y, 0.0)
            if KL_SUMS > 1:
                bbd += b * b * (tl.where(real, y - new_y, 0.0) - tl.where(real, unclamped, 0.0))

    # The order of the sums is sweep.py's. Every thread reads the old ones before any writes the new.
    rise_z, rise_y = tl.exp(old_z - new_z), tl.exp(old_y - new_y)
    old_aa, old_aaz, old_target = tl.load(sums), tl.load(sums + state_stride), tl.load(sums + 2 * state_stride)
    if WITH_REFERENCE:
        old_bb, old_ab = tl.load(sums + 3 * state_stride), tl.load(sums + 4 * state_stride)
        old_ref_target = tl.load(sums + 5 * state_stride)
    if KL_SUMS > 0:
        old_aay = tl.load(sums + 6 * state_stride)
    if KL_SUMS > 1:
        old_bbd = tl.load(sums + 7 * state_stride)
    tl.debug_barrier()
    tl.store(maxima, new_z)
    _add(sums, old_aa * (rise_z * rise_z), aa)
    _add(sums + state_stride, (old_aaz + old_aa * (old_z - new_z)) * (rise_z * rise_z), aaz)
    _add(sums + 2 * state_stride, old_target, at_target)
    if WITH_REFERENCE:
        tl.store(maxima + state_stride, new_y)
        _add(sums + 3 * state_stride, old_bb * (rise_y * rise_y), bb)
        _add(sums + 4 * state_stride, old_ab * (rise_z * rise_y), ab)
        _add(sums + 5 * state_stride, old_ref_target, ref_at_target)
    if KL_SUMS > 0:
        _add(sums + 6 * state_stride, (old_aay + old_aa * (old_y - new_y)) * (rise_z * rise_z), aay)
    if KL_SUMS > 1:
        shift = (old_y - new_y) - (old_z - new_z)
        _add(sums + 7 * state_stride, (old_bbd + old_bb * shift) * (rise_y * rise_y), bbd)


@triton.jit
def gradient_kernel(
    logits, logits_down, logits_across,
    out, out_down, out_across,
    targets, log_partition, upstream, first_row, count, scale,
    BLOCK: tl.constexpr,
):  # fmt: skip
    """Writes the logits' gradient. A clipped token has no upstream gradient, so its logits are not read."""
    token, columns = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    factor = tl.load(upstream + token)
    z = _load(logits + token * logits_down, logits_across, columns, tl.where(factor != 0, count, 0), scale)
    hit = (columns == tl.load(targets + token) - first_row).to(tl.float32)
    gradient = factor * (hit - tl.exp(z - tl.load(log_partition + token)))
    tl.store(out + token * out_down + columns * out_across, gradient.to(out.dtype.element_ty), mask=columns < count)


@triton.jit
def whole_gradient_kernel(
    logits, logits_down, logits_across,
    reference, reference_down, reference_across,
    out, out_down, out_across,
    targets, coefficients, state_stride, first_row, count, scale,
    WITH_REFERENCE: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Writes the logits' gradient for a loss that also has the entropy or a divergence in it."""
    token, columns = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    c, real = coefficients + token, columns < count  # the order of the coefficients is gradient.py's
    log_p = tl.where(real, _load(logits + token * logits_down, logits_across, columns, count, scale) - tl.load(c), 0.0)
    gradient = tl.where(columns == tl.load(targets + token) - first_row, tl.load(c + 2 * state_stride), 0.0)
    factor = tl.load(c + 3 * state_stride) + tl.load(c + 4 * state_stride) * log_p
    if WITH_REFERENCE:
        y = _load(reference + token * reference_down, reference_across, columns, count, scale)
        log_q = tl.where(real, y - tl.load(c + state_stride), 0.0)
        factor += tl.load(c + 5 * state_stride) * log_q
        gradient += tl.load(c + 6 * state_stride) * tl.exp(log_q)
        gradient += tl.load(c + 7 * state_stride) * tl.exp(0.5 * (log_p + log_q))
    gradient += tl.exp(log_p) * factor
    tl.store(out + token * out_down + columns * out_across, gradient.to(out.dtype.element_ty), mask=real)


def add_tile(
    policy: Tensor,
    reference: Tensor | None,
    targets: Tensor,
    maxima: Tensor,
    sums: Tensor,
    first_row: int,
    scale: float,
    floor: float,
) -> None:
    """Adds a tile to a sweep. `maxima` and `sums` are the columns of the sweep's state for the tile's tokens."""
    other = policy if reference is None else reference
    state = targets, maxima, sums, sums.stride(0), first_row, policy.shape[1], scale, floor
    variant = {"WITH_REFERENCE": reference is not None, "KL_SUMS": max(0, len(sums) - 6)}
    sweep_kernel[(len(policy),)](
        policy, *policy.stride(), other, *other.stride(), *state, **variant, BLOCK=BLOCK, num_warps=WARPS
    )


def write_gradient(
    tiles: list[Tensor], out: Tensor, targets: Tensor, coefficients: Tensor, first_row: int, scale: float
) -> None:
    """Writes a tile's gradient to `out`. `coefficients` is [2 or 8, tokens], with the tokens adjacent in memory."""
    ours, theirs, result = ((tile, *tile.stride()) for tile in (tiles[0], tiles[-1], out))
    place, launch = (first_row, out.shape[1], scale), {"BLOCK": BLOCK, "num_warps": WARPS}
    grid = len(out), triton.cdiv(out.shape[1], BLOCK)
    if len(coefficients) == 2:
        gradient_kernel[grid](*ours, *result, targets, coefficients[0], coefficients[1], *place, **launch)
    else:
        state = targets, coefficients, coefficients.stride(0)
        whole_gradient_kernel[grid](*ours, *theirs, *result, *state, *place, WITH_REFERENCE=len(tiles) > 1, **launch)
