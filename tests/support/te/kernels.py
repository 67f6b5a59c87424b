"""`transformer_engine_torch`, Transformer Engine's compiled extension, in plain torch.

Signatures follow its csrc/extensions.h. Each kernel computes in fp32 and rounds once, and refuses any option that it
does not implement. `calls` counts what was entered.
"""

import zlib
from collections import Counter
from enum import IntEnum

import torch

calls = Counter()

DType = IntEnum(
    "DType",
    "kByte kInt32 kFloat32 kFloat16 kBFloat16 kFloat8E4M3 kFloat8E5M2 kFloat8E8M0 kFloat4E2M1 kFloat8UE5M3",
)
NVTE_Fused_Attn_Backend = IntEnum("Backend", {"NVTE_No_Backend": -1, "NVTE_F16_arbitrary_seqlen": 1, "NVTE_FP8": 2})
_TORCH_TYPES = {DType.kFloat32: torch.float32, DType.kBFloat16: torch.bfloat16}


class _Member(str):
    def __int__(self):
        """Transformer Engine takes the numbers of some FP8 enums as it is imported."""
        return zlib.crc32(self.encode())


class _Absent(type):
    """Any other class, enum or kernel: it can be imported but not called, and an enum's members are their names."""

    def __getattr__(cls, member):
        if member.startswith("_"):
            raise AttributeError(member)
        return _Member(member)

    def __call__(cls, *_, **__):
        raise NotImplementedError(f"{__file__} has no stand-in for {cls.__name__}")


def __getattr__(name):
    if name.startswith("_"):
        raise AttributeError(name)
    return globals().setdefault(name, _Absent(name, (), {}))


# Looked up beside RMSNorm's after an `import *`, which does not ask __getattr__.
layernorm_fwd, layernorm_bwd = __getattr__("layernorm_fwd"), __getattr__("layernorm_bwd")


def get_cudnn_version():
    return 9_20_00


def get_cublasLt_version():
    return 13_02_02


def _rows(tensor):
    return tensor.reshape(-1, tensor.shape[-1]).float()


def _vjp(function, inputs, gradient):
    """The gradients of `inputs`, by autograd, so that a formula is written once."""
    with torch.enable_grad():
        leaves = [x.detach().float().requires_grad_() for x in inputs]
        output = function(*leaves)
        found = torch.autograd.grad(output, leaves, gradient.float().reshape(output.shape))
    return [value.to(x.dtype).contiguous() for value, x in zip(found, inputs, strict=True)]


# Linear layers


def generic_gemm(
    a, transpose_a, b, transpose_b, out, quantizer, out_type, bias, bias_type, gelu, gelu_input, is_gradient,
    workspace, workspace_size, accumulate, split_accumulator, *, comm_overlap, alpha, beta, **overlap_options,
):  # fmt: skip
    """cuBLAS is column-major, so in torch's terms this is b @ a. In a gradient, `bias` asks for the bias's gradient."""
    assert quantizer is None and comm_overlap is None and not gelu and alpha == 1 and beta in (None, accumulate)
    assert a.dtype == b.dtype and a.is_contiguous() and b.is_contiguous()
    calls["gemm into main_grad" if accumulate else "gemm"] += 1
    product = (_rows(b).T if transpose_b else _rows(b)) @ (_rows(a).T if transpose_a else _rows(a))
    bias_gradient = None
    if bias is not None and is_gradient:
        bias_gradient = _rows(b).sum(0).to(bias.dtype)
    elif bias is not None:
        product += bias
    if out is None:
        assert not accumulate
        shape = product.shape if transpose_b else (*b.shape[:-1], product.shape[-1])
        out = torch.empty(shape, dtype=a.dtype if out_type is None else _TORCH_TYPES[int(out_type)])
    product = product.view(out.shape)
    out.copy_(out + product if accumulate else product)
    return out, bias_gradient, None, None


def te_general_grouped_gemm(
    a, transpose_a, b, transpose_b, out, out_type, splits, bias, bias_type, single_output, gelu_inputs, is_gradient,
    workspaces, workspace_size, accumulate, *unused,
):  # fmt: skip
    assert not any(one.numel() for one in (*bias, *gelu_inputs))
    calls["grouped gemm"] += 1
    for left, right, target in zip(b, a, out[0].split(list(splits)) if single_output else out, strict=True):
        product = (left.T if transpose_b else left).float() @ (right.T if transpose_a else right).float()
        target.copy_(target + product if accumulate else product)
    return bias


def get_num_cublas_streams():
    return 1


# RMSNorm


def rmsnorm_fwd(states, weight, epsilon, out, quantizer, out_type, sm_margin, zero_centered):
    assert out is None and quantizer is None and not zero_centered
    calls["rmsnorm"] += 1
    inverse_rms = (_rows(states).square().mean(1) + epsilon).rsqrt()
    normed = (_rows(states) * inverse_rms[:, None]).view(states.shape)
    return (normed * weight).to(_TORCH_TYPES[int(out_type)]), None, inverse_rms


def rmsnorm_bwd(gradient, states, inverse_rms, weight, sm_margin, zero_centered):
    """By hand, because it is given the forward pass's statistic and not epsilon."""
    normed, scaled = _rows(states) * inverse_rms[:, None], _rows(gradient) * weight
    along = (scaled * normed).mean(1, keepdim=True)
    of_states = inverse_rms[:, None] * (scaled - along * normed)
    of_weight = (_rows(gradient) * normed).sum(0)
    return of_states.view(states.shape).to(states.dtype, copy=True), of_weight.to(weight.dtype)


# Packed sequences: [tokens, heads, size], with the boundaries between sequences


def _lengths(boundaries, tokens):
    """A real kernel would leave the tokens past the last boundary unwritten."""
    assert boundaries.dtype == torch.int32 and boundaries[0] == 0 and boundaries[-1] == tokens
    return boundaries.diff().tolist()


def _rotate(heads, angles, layout, starts, interleaved, boundaries, ranks, rank, direction):
    """A context rank has two of the 2 x ranks parts of each sequence, and `boundaries` are those of the whole ones."""
    assert layout == "NVTE_THD" and starts is None and not interleaved
    assert angles.dtype == torch.float32 and angles.shape[1:] == (1, 1, heads.shape[-1])
    turns = [angles[:length, 0] for length in _lengths(boundaries, ranks * len(heads))]
    if ranks > 1:
        turns = [one.unflatten(0, (2 * ranks, -1))[part] for one in turns for part in (rank, -1 - rank)]
    turn = direction * torch.cat(turns)
    first, second = heads.float().chunk(2, -1)
    return (heads * turn.cos() + torch.cat([-second, first], -1) * turn.sin()).to(heads.dtype)


def fused_rope_forward(heads, angles, starts, layout, interleaved, boundaries, cp_size, cp_rank):
    calls["rope"] += 1
    return _rotate(heads, angles, layout, starts, interleaved, boundaries, cp_size, cp_rank, 1)


def fused_rope_backward(gradient, angles, starts, layout, interleaved, boundaries, cp_size, cp_rank):
    calls["rope backward"] += 1
    return _rotate(gradient, angles, layout, starts, interleaved, boundaries, cp_size, cp_rank, -1)


def get_fused_attn_backend(problem):
    """cuDNN's verdict, and its reason. Tests replace this to have it refuse."""
    return NVTE_Fused_Attn_Backend.NVTE_F16_arbitrary_seqlen, ""


def _scores(query, key, boundaries, key_boundaries, scale, mask_type):
    """[queries, heads, keys], and -inf where a query may not look."""
    lengths = _lengths(boundaries, len(query)), _lengths(key_boundaries, len(key))
    visible = torch.block_diag(*(torch.ones(size, dtype=torch.bool) for size in zip(*lengths, strict=True)))
    if mask_type != "NVTE_PADDING_MASK":
        assert mask_type == "NVTE_PADDING_CAUSAL_MASK" and lengths[0] == lengths[1]
        visible = visible.tril()
    scores = torch.einsum("qhd,khd->qhk", query.float(), _for_each_head(key, query)) * scale
    return scores.masked_fill(~visible[:, None], -torch.inf)


def _for_each_head(shared, query):
    return shared.float().repeat_interleave(query.shape[1] // shared.shape[1], 1)


def fused_attn_fwd(
    longest_query, longest_key, training, scale, dropout, zero_fill, layout, out_format, scale_format, bias_type,
    mask_type, softmax_type, window, bottom_right, boundaries, key_boundaries, query, key, value, dtype,
    padded_boundaries, *unused,
):  # fmt: skip
    assert (out_format, bias_type, softmax_type) == ("NVTE_THD", "NVTE_NO_BIAS", "NVTE_VANILLA_SOFTMAX")
    assert window[0] == -1 and dropout == 0 and torch.equal(boundaries, padded_boundaries)
    assert longest_query >= boundaries.diff().max() and longest_key >= key_boundaries.diff().max()
    calls["attention"] += 1
    scores = _scores(query, key, boundaries, key_boundaries, scale, mask_type)
    output = torch.einsum("qhk,khd->qhd", scores.softmax(2), _for_each_head(value, query))
    return [output.to(query.dtype).contiguous(), scores.logsumexp(2, keepdim=True), torch.empty(0)]


def fused_attn_bwd(
    longest_query, longest_key, scale, dropout, zero_fill, layout, out_format, gradient_format, gradient_layout,
    scale_format, gradient_scale_format, bias_type, mask_type, softmax_type, window, bottom_right, deterministic,
    boundaries, key_boundaries, query, key, value, output, gradient, dtype, saved, *unused,
):  # fmt: skip
    """In a ring, the output and the log-sum-exp are those over all keys, and these keys are only some of them."""
    calls["attention backward"] += 1

    def part(query, key, value):
        weights = (_scores(query, key, boundaries, key_boundaries, scale, mask_type) - saved[0]).exp()
        return torch.einsum("qhk,khd->qhd", weights, _for_each_head(value, query)) - weights.sum(2, True) * output

    of_bias = of_softmax_offset = None
    return [*_vjp(part, (query, key, value), gradient), of_bias, of_softmax_offset]


def convert_thd_to_bshd(packed, boundaries, sequences, longest):
    """With its inverse, all that the unfused attention takes from the extension."""
    calls["unpack"] += 1
    padded = packed.new_zeros(sequences, longest, *packed.shape[1:])
    for row, sequence in zip(padded, packed.split(_lengths(boundaries, len(packed))), strict=True):
        row[: len(sequence)] = sequence
    return padded


def convert_bshd_to_thd(padded, boundaries, tokens):
    return torch.cat([row[:length] for row, length in zip(padded, _lengths(boundaries, tokens), strict=True)])


# Ring attention works on the halves of each sequence. A log-sum-exp is [heads, tokens].


def _half(boundaries, second):
    ends = zip(boundaries[:-1].tolist(), boundaries[1:].tolist(), strict=True)
    return torch.cat([torch.arange(*one).view(2, -1)[int(second)] for one in ends])


def thd_read_half_tensor(packed, boundaries, second):
    return packed[_half(boundaries, second)]


def thd_read_second_half_lse(sums, boundaries, packed, tokens):
    return sums[:, _half(boundaries, True)]


def thd_second_half_lse_correction(sums, more, boundaries, packed):
    sums[:, _half(boundaries, True)] = sums[:, _half(boundaries, True)].logaddexp(more)


def thd_out_correction(output, more, old_sums, sums, more_sums, boundaries, second_half, packed):
    calls["ring"] += 1
    rows = _half(boundaries, True) if second_half else slice(None)
    kept, added = ((one - sums[:, rows]).exp().T[..., None] for one in (old_sums[:, rows], more_sums))
    output[rows] = (output[rows] * kept + more * added).to(output.dtype)


def thd_grad_correction(gradient, more, boundaries, *actions):
    for second, action in enumerate(actions):
        rows = _half(boundaries, second)
        if action != "none":
            given = 0 if action == "zero" else more if len(more) == len(rows) else more[rows]
            gradient[rows] = given + gradient[rows] if action == "add" else given


# The optimizer


def multi_tensor_l2norm(chunk_size, skip, lists, per_tensor):
    assert not per_tensor
    calls["gradient norm"] += 1
    return torch.cat([x.flatten().float() for x in lists[0]]).norm().view(1), None


def multi_tensor_scale(chunk_size, skip, lists, factor):
    for source, target in zip(*lists, strict=True):
        target.copy_(source * factor)


def multi_tensor_adam(chunk_size, skip, lists, lr, beta1, beta2, epsilon, step, decoupled, bias_correction, decay):
    assert isinstance(step, int) and decoupled and bias_correction
    calls["adam"] += 1
    for gradient, weight, mean, square in zip(*lists, strict=True):
        mean.mul_(beta1).add_(gradient, alpha=1 - beta1)
        square.mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2)
        direction = (mean / (1 - beta1**step)) / ((square / (1 - beta2**step)).sqrt() + epsilon)
        weight.sub_(direction + decay * weight, alpha=lr)
