"""Checks that a reference means the same tokens as the policy by its ids, since the two are compared row by row."""

import filecmp
from collections.abc import Callable

from megatron_dgpo.data.prompts import Tokenizer
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.model_files.folder import ModelFolder


def check_same_tokenizer(
    policy: ModelFolder, reference: ModelFolder, teaches: bool, note: Callable[[str], None]
) -> None:
    """A reference that `teaches` must agree on the special tokens too, or the policy would learn wrong end tokens."""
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
    try:
        ours, theirs = (Tokenizer(one.path).backend for one in (policy, reference))
    except DgpoError as error:
        if teaches or sizes[0] != sizes[1]:
            note(f"warning: it cannot be checked that the policy and the reference share a tokenizer: {error}")
        return
    own, other = ({n: token for token, n in one.get_vocab().items()} for one in (ours, theirs))
    differing = sorted(n for n, token in own.items() if other.get(n, token) != token or sizes[1] <= n < sizes[0])
    if not differing:
        return
    first = differing[0]
    found = (
        f"{len(differing)} ids differ; the policy's {first} is {own[first]!r}, and the reference's {other.get(first)!r}"
    )
    if teaches or sizes[0] != sizes[1] or not ours.added_tokens_decoder.keys() >= set(differing):
        raise DgpoError(
            f"model.reference_path has another tokenizer than the policy, so they cannot be compared: {found}"
        )
    note(f"warning: the reference has other special tokens than the policy: {found}")
