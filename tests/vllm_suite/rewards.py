import itertools
import os
import signal

_calls = itertools.count(1)


def varied(prompt, response, answer):
    return len(response) % 5 - 2


def sabotaging(prompt, response, answer):
    """Rewards are scored while a step generates, so this can hit a server at an exact point of one."""
    group, call, name = os.environ["SABOTAGE"].split()
    if next(_calls) == int(call):
        os.killpg(int(group), signal.Signals[name])
    return varied(prompt, response, answer)
