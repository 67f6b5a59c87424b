"""Stand-ins for the operators that torch has only on CUDA. torch's own Python around them runs unchanged."""

import torch
from support.cuda.tensors import as_kernel
from support.interpreter import adapt

_LIBRARY = torch.library.Library("aten", "IMPL")


def _attention(query, key, value, query_ends, key_ends, scale):
    """Computes causal attention for packed sequences in fp32. Each sequence's queries are those of its last keys."""
    key, value = (x.repeat_interleave(query.shape[1] // x.shape[1], 1) for x in (key, value))
    lengths = zip(query_ends.diff().tolist(), key_ends.diff().tolist(), strict=True)
    visible = torch.block_diag(*(torch.ones(size, dtype=torch.bool).tril(size[1] - size[0]) for size in lengths))
    scores = torch.einsum("qhd,khd->hqk", query, key) * (scale or query.shape[-1] ** -0.5)
    weights = scores.masked_fill(~visible, -torch.inf).softmax(2)
    return torch.einsum("hqk,khd->qhd", weights, value), weights, key, value


def _flash_forward(
    query, key, value, query_ends, key_ends, longest_query, longest_key, dropout, causal, debug, scale=None, **window
):
    assert query.dtype == key.dtype == value.dtype == torch.bfloat16 and query.shape[-1] % 8 == 0
    assert query.stride(-1) == key.stride(-1) == value.stride(-1) == 1
    assert query_ends.dtype == key_ends.dtype == torch.int32 and causal and not dropout
    assert (query_ends[-1], key_ends[-1]) == (len(query), len(key)), "the last tokens would be left unwritten"
    assert longest_query >= query_ends.diff().max() and longest_key >= key_ends.diff().max()
    output = _attention(query.float(), key.float(), value.float(), query_ends, key_ends, scale)[0]
    return output.bfloat16().contiguous(), *(torch.empty(0) for _ in range(4))


def _flash_backward(gradient, query, key, value, output, sums, query_ends, key_ends, *unused, scale=None, **window):
    """The formulas are written out, since autograd is switched off inside an operator."""
    _, weights, keys, values = _attention(query.float(), key.float(), value.float(), query_ends, key_ends, scale)
    of_weights = torch.einsum("qhd,khd->hqk", gradient.float(), values)
    of_scores = weights * (of_weights - (weights * of_weights).sum(2, True)) * (scale or query.shape[-1] ** -0.5)
    of_key, of_value = (
        torch.einsum("hqk,qhd->khd", left, right.float()).unflatten(1, (key.shape[1], -1)).sum(2)
        for left, right in ((of_scores, query), (weights, gradient))
    )
    return tuple(x.bfloat16().contiguous() for x in (torch.einsum("hqk,khd->qhd", of_scores, keys), of_key, of_value))


def _wide_product(left, right, out_dtype):
    assert left.dtype == right.dtype == torch.bfloat16 and out_dtype == torch.float32
    return left.float() @ right.float()


def install():
    from triton.runtime import interpreter

    adapt(interpreter)
    _LIBRARY.impl("_flash_attention_forward", _flash_forward, "CPU")
    _LIBRARY.impl("_flash_attention_backward", _flash_backward, "CPU")
    _LIBRARY.impl("mm.dtype", _wide_product, "CPU")
    interpreter.GridExecutor.__call__ = as_kernel(interpreter.GridExecutor.__call__, "of Triton")
