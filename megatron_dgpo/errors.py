"""Defines the one exception that reaches users without a traceback."""

import traceback


class DgpoError(Exception):
    """The user can fix this error. The message names the cause and, where there is one, the remedy."""


def describe(error: BaseException) -> str:
    """Describes an exception from the user's code in one line, with the file and line that raised it."""
    # `extract_tb` would read each source file, and a slow disk could then turn a reward's error into a timeout.
    frames = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    place = " ({}, line {})".format(*frames[-1]) if len(frames) > 1 and not frames[-1][0].startswith("<") else ""
    return f"{type(error).__name__}: {error}{place}"
