"""Checks that each token id means the same to the policy and the reference, since their logits are compared by id."""

import filecmp
from collections.abc import Callable
from typing import Any

from megatron_dgpo.data.prompts import Tokenizer
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.folder import ModelFolder


def check_same_tokenizer(
    policy: ModelFolder, reference: ModelFolder, teaches: bool, note: Callable[[str], None]
) -> None:
    """Raises an error if the tokenizers are incompatible.

    A reference that `teaches` must agree on the special tokens too, or the policy would learn wrong end tokens.
    """
    sizes, files = (
        (policy.shape.vocab_size, reference.shape.vocab_size),
        [one.path / "tokenizer.json" for one in (policy, reference)],
    )
    if sizes[0] != sizes[1]:
        note(
            f"the policy has {sizes[0]} vocabulary rows and the reference {sizes[1]}, so the first "
            f"{min(sizes)} are compared"
        )
    if sizes[0] <= sizes[1] and all(file.exists() for file in files) and filecmp.cmp(files[0], files[1], shallow=False):
        return
    ours, theirs = map(_tokenizer, (policy, reference))
    if ours and sizes[1] < min(sizes[0], len(ours)):
        raise DgpoError(
            f"the policy has a vocabulary of {sizes[0]} and the reference one of {sizes[1]}, which lacks some of the "
            f"{len(ours)} tokens of the policy's tokenizer; they must share a tokenizer"
        )
    if not (ours and theirs):
        if teaches or sizes[0] != sizes[1]:
            note("warning: a model's folder has no readable tokenizer, so the reference's is taken to be the policy's")
        return
    own, other = ({n: token for token, n in one.get_vocab().items()} for one in (ours, theirs))
    differing = sorted(n for n, token in own.items() if other.get(n, token) != token)
    # A teacher's extra tokens may lie in the policy's padding, as Qwen3's thinking tags do in Qwen2.5's.
    differing += sorted(n for n in other.keys() - own.keys() if teaches and n < min(sizes))
    if not differing:
        if extra := sorted(own.keys() - other.keys()):
            note(f"warning: the reference lacks {len(extra)} of the policy's tokens, such as {own[extra[0]]!r}")
        return
    first = differing[0]
    found = f"{len(differing)} ids differ; {first} is {own.get(first)!r} here, and {other[first]!r} there"
    if teaches or sizes[0] != sizes[1] or not ours.added_tokens_decoder.keys() >= set(differing):
        raise DgpoError(
            f"model.reference_path has another tokenizer than the policy, so they cannot be compared: {found}"
        )
    note(f"warning: the reference has other special tokens than the policy: {found}")


def _tokenizer(folder: ModelFolder) -> Any:
    try:
        return Tokenizer(folder.path).backend
    except DgpoError:
        return None
