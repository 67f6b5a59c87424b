"""The one exception that reaches users without a traceback."""

import traceback


class DgpoError(Exception):
    """An error that the user can fix. The message names the cause and, where there is one, the remedy."""


def describe(error: BaseException) -> str:
    """Describes an exception from the user's code in one line, with the file and line that raised it."""
    frames = traceback.extract_tb(error.__traceback__)
    inner = frames[-1] if frames[1:] and not frames[-1].filename.startswith("<") else None
    return f"{type(error).__name__}: {error}" + (f" ({inner.filename}, line {inner.lineno})" if inner else "")
