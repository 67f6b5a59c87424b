import os
import signal
import zlib
from pathlib import Path


def noise(prompt, response, answer):
    scores = Path("run/eval.jsonl")
    if os.environ.get("STOP_IN_STEP_3") and scores.exists() and '"step": 2' in scores.read_text():
        os.kill(os.getppid(), signal.SIGUSR1)
    return zlib.crc32(response.encode()) % 7 - 3
