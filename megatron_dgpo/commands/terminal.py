"""Prepares text from users and models for a terminal."""

import re


def printable(text: str) -> str:
    """Escapes the control characters, which a terminal would otherwise interpret."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)
