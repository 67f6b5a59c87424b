import itertools
import os
import signal
import time
import zlib
from pathlib import Path

_calls = itertools.count(1)


def varied(prompt, response, answer):
    return zlib.crc32(response.encode()) / 2**31 - 1


def slow_until_requeued(prompt, response, answer):
    """After two steps of the first attempt, which leaves Slurm time to send its signal."""
    if next(_calls) > 8 and "SLURM_RESTART_COUNT" not in os.environ:
        time.sleep(6)
    return varied(prompt, response, answer)


def stuck_until_requeued(prompt, response, answer):
    if "SLURM_RESTART_COUNT" not in os.environ:
        Path("stuck").touch()
        time.sleep(250)
    return varied(prompt, response, answer)


def freezing_its_rank_until_requeued(prompt, response, answer):
    if os.environ["SLURM_PROCID"] == "1" and "SLURM_RESTART_COUNT" not in os.environ:
        os.kill(os.getppid(), signal.SIGSTOP)
    return varied(prompt, response, answer)


def noting_its_gpus(prompt, response, answer):
    Path(f"gpus-{os.environ['SLURM_JOB_ID']}-{os.environ['SLURM_PROCID']}").write_text(os.environ["SLURM_STEP_GPUS"])
    return varied(prompt, response, answer)


def crashing(prompt, response, answer):
    raise RuntimeError("a crash")
