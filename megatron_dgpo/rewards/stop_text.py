"""Removes the stop text that ended a response, since it is no part of the answer."""

from collections.abc import Sequence

from megatron_dgpo.rewards.grader.extract import find_answer
from megatron_dgpo.rewards.grader.strict import strict_answer

IN_THIS_WORKER: list[str] = []
"""Holds the run's stop texts in a reward function's worker, so that `is_correct` leaves them out there too."""
_TAIL = 200  # The response's last token completes the stop text, and may run a little past it.


def without_stop_text(text: str, stops: Sequence[str], strict: bool, thinking: bool) -> str:
    """Returns the response up to the stop text that ended it. A stop text that closes the answer stays."""
    found = [(start, stop) for stop in stops if (start := text.find(stop, -_TAIL - len(stop))) >= 0]
    if not found:
        return text
    start, stop = min(found)
    cut = text[:start]
    is_open = stop.lstrip().startswith("}") and cut.count("{") > cut.count("}")
    if strict:
        has_answer = strict_answer(cut) is not None
    else:
        has_answer = find_answer(cut, thinking) is not None
        is_open |= "</answer>" in stop and "<answer>" in cut
    return cut if has_answer and not is_open else cut + stop
