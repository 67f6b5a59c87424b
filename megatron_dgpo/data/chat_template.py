"""Reads the file of `data.chat_template_path`, and puts its template in place of the tokenizer's own."""

import re
from typing import Any

from megatron_dgpo.config.data import DataConfig
from megatron_dgpo.errors import DgpoError

_LARGEST_BYTES = 2**20


def read_chat_template(settings: DataConfig) -> str | None:
    """Returns the text of `data.chat_template_path`, or None if the run uses the model's own template."""
    if (path := settings.chat_template_path) is None:
        return None
    try:
        if path.suffix == ".json" or path.stat().st_size > _LARGEST_BYTES:
            raise OSError("it is not a template")
        return path.read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise DgpoError(
            f"cannot read data.chat_template_path {path}: {getattr(error, 'strerror', None) or error}. It must name a "
            "Jinja file in UTF-8, such as the chat_template.jinja of a model or of a checkpoint"
        ) from None


def unknown_tokens(template: str, backend: Any) -> list[str]:
    """Returns the control tokens that a template writes and the tokenizer lacks, as when it is another family's."""
    return sorted(set(re.findall(r"<\|\w+\|>", template)) - backend.get_vocab().keys())
