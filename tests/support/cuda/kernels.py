"""Stand-ins for the operators that torch has only on CUDA. torch's own Python around them runs unchanged."""

import torch
from support.cuda.tensors import as_kernel
from support.interpreter import adapt

_LIBRARY = torch.library.Library("aten", "IMPL")


def _scores(query, key, value, query_ends, key_ends, causal, scale):
    """Returns fp32 [heads, queries, keys] for packed sequences. Causal queries are those of a sequence's last keys."""
    assert query.dtype == key.dtype == value.dtype == torch.bfloat16 and query.shape[-1] % 8 == 0
    assert query.stride(-1) == key.stride(-1) == value.stride(-1) == 1
    assert query_ends.dtype == key_ends.dtype == torch.int32 and query_ends[0] == key_ends[0] == 0
    assert (query_ends[-1], key_ends[-1]) == (len(query), len(key)), "the last tokens would be left unwritten"
    key, value = (x.float().repeat_interleave(query.shape[1] // x.shape[1], 1) for x in (key, value))
    lengths = zip(query_ends.diff().tolist(), key_ends.diff().tolist(), strict=True)
    visible = torch.block_diag(*(torch.ones(q, k, dtype=torch.bool).tril(k - q * causal) for q, k in lengths))
    scores = torch.einsum("qhd,khd->hqk", query.float(), key) * (scale or query.shape[-1] ** -0.5)
    return scores.masked_fill(~visible, -torch.inf), key, value


def _flash_forward(
    query, key, value, query_ends, key_ends, longest_query, longest_key, dropout, causal, debug, scale=None, **window
):
    assert longest_query >= query_ends.diff().max() and longest_key >= key_ends.diff().max() and not dropout
    scores, _, values = _scores(query, key, value, query_ends, key_ends, causal, scale)
    output = torch.einsum("hqk,khd->qhd", scores.softmax(2), values)
    return output.bfloat16().contiguous(), scores.logsumexp(2).contiguous(), *(torch.empty(0) for _ in range(3))


def _flash_backward(
    gradient, query, key, value, output, sums, query_ends, key_ends, longest_query, longest_key, dropout, causal,
    *unused, scale=None, **window,
):  # fmt: skip
    """Like the real kernel, this trusts the output and the log-sum-exp that it is given. Autograd is off in here."""
    assert sums.shape == query.shape[1::-1] and sums.dtype == torch.float32 and sums.is_contiguous()
    assert output.dtype == gradient.dtype == query.dtype and output.shape == gradient.shape == query.shape
    scores, keys, values = _scores(query, key, value, query_ends, key_ends, causal, scale)
    weights, along = (scores - sums[..., None]).exp(), (gradient.float() * output).sum(2).T[..., None]
    of_weights = torch.einsum("qhd,khd->hqk", gradient.float(), values)
    of_scores = weights * (of_weights - along) * (scale or query.shape[-1] ** -0.5)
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
    _LIBRARY.impl("_flash_attention_forward", as_kernel(_flash_forward), "CPU")
    _LIBRARY.impl("_flash_attention_backward", as_kernel(_flash_backward), "CPU")
    _LIBRARY.impl("mm.dtype", _wide_product, "CPU")
    interpreter.GridExecutor.__call__ = as_kernel(interpreter.GridExecutor.__call__, "of Triton")
