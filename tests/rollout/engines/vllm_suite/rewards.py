import itertools
import os
import signal
import zlib

_calls = itertools.count(1)


def varied(prompt, response, answer):
    """Noise, which moves the policy without collapsing it."""
    return zlib.crc32(response.encode()) / 2**31 - 1


def sabotaging(prompt, response, answer):
    """Rewards are scored while a step generates, so this can hit a server at an exact point of one."""
    group, call, name = os.environ["SABOTAGE"].split()
    if next(_calls) == int(call):
        os.killpg(int(group), signal.Signals[name])
    return varied(prompt, response, answer)


def never(prompt, response, answer):
    return -1
