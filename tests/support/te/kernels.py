"""`transformer_engine_torch`, Transformer Engine's compiled extension, in plain torch.

Signatures follow its csrc/extensions.h. Each kernel computes in fp32 and rounds once, and refuses any option that it
does not implement. `calls` counts what was entered.
"""

import zlib
from collections import Counter
from enum import IntEnum

import torch
import torch.nn.functional as F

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


def _rotate(heads, angles, starts, layout, interleaved, boundaries, cp_size, direction):
    assert layout == "NVTE_THD" and starts is None and not interleaved and cp_size == 1
    assert angles.dtype == torch.float32 and angles.shape[1:] == (1, 1, heads.shape[-1])
    turn = direction * torch.cat([angles[:length, 0] for length in _lengths(boundaries, len(heads))])
    first, second = heads.float().chunk(2, -1)
    return (heads * turn.cos() + torch.cat([-second, first], -1) * turn.sin()).to(heads.dtype)


def fused_rope_forward(heads, angles, starts, layout, interleaved, boundaries, cp_size, cp_rank):
    calls["rope"] += 1
    return _rotate(heads, angles, starts, layout, interleaved, boundaries, cp_size, 1)


def fused_rope_backward(gradient, angles, starts, layout, interleaved, boundaries, cp_size, cp_rank):
    calls["rope backward"] += 1
    return _rotate(gradient, angles, starts, layout, interleaved, boundaries, cp_size, -1)


def get_fused_attn_backend(problem):
    """cuDNN's verdict, and its reason. Tests replace this to have it refuse."""
    return NVTE_Fused_Attn_Backend.NVTE_F16_arbitrary_seqlen, ""


def _attend(query, key, value, boundaries, scale):
    lengths = _lengths(boundaries, len(query))
    sequences = zip(*(x.float().transpose(0, 1).split(lengths, 1) for x in (query, key, value)), strict=True)
    outputs = [F.scaled_dot_product_attention(*one, is_causal=True, scale=scale, enable_gqa=True) for one in sequences]
    return torch.cat(outputs, 1).transpose(0, 1).contiguous()


def fused_attn_fwd(
    longest_query, longest_key, training, scale, dropout, zero_fill, layout, out_format, scale_format, bias_type,
    mask_type, softmax_type, window, bottom_right, boundaries, key_boundaries, query, key, value, dtype,
    padded_boundaries, *unused,
):  # fmt: skip
    assert (out_format, bias_type, softmax_type) == ("NVTE_THD", "NVTE_NO_BIAS", "NVTE_VANILLA_SOFTMAX")
    assert mask_type == "NVTE_PADDING_CAUSAL_MASK" and tuple(window) == (-1, 0) and dropout == 0
    assert torch.equal(boundaries, key_boundaries) and torch.equal(boundaries, padded_boundaries)
    assert min(longest_query, longest_key) >= boundaries.diff().max()
    calls["attention"] += 1
    softmax_statistics, generator_state = torch.empty(0), torch.empty(0)  # only the real backward kernel needs them
    return [_attend(query, key, value, boundaries, scale).to(query.dtype), softmax_statistics, generator_state]


def fused_attn_bwd(
    longest_query, longest_key, scale, dropout, zero_fill, layout, out_format, gradient_format, gradient_layout,
    scale_format, gradient_scale_format, bias_type, mask_type, softmax_type, window, bottom_right, deterministic,
    boundaries, key_boundaries, query, key, value, output, gradient, *unused,
):  # fmt: skip
    calls["attention backward"] += 1
    of_bias = of_softmax_offset = None
    return [*_vjp(lambda *x: _attend(*x, boundaries, scale), (query, key, value), gradient), of_bias, of_softmax_offset]


def convert_thd_to_bshd(packed, boundaries, sequences, longest):
    """With its inverse, all that the unfused attention takes from the extension."""
    calls["unpack"] += 1
    padded = packed.new_zeros(sequences, longest, *packed.shape[1:])
    for row, sequence in zip(padded, packed.split(_lengths(boundaries, len(packed))), strict=True):
        row[: len(sequence)] = sequence
    return padded


def convert_bshd_to_thd(padded, boundaries, tokens):
    return torch.cat([row[:length] for row, length in zip(padded, _lengths(boundaries, tokens), strict=True)])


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
