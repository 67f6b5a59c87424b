"""How long servers' replies keep the interpreter lock from rank 0's training, scaled to a step of 130 million tokens.

    python benchmarks/replies.py TOKENIZER_FOLDER

Another process on loopback answers every request with one response of 8,000 tokens, in vLLM's JSON or compacted as our
servers do. The baseline is a plain client, which parses the JSON and decodes the text in Python.

"Held" is from py-spy's samples of the lock's holder. "Lost" is what a thread that spins in Python loses meanwhile,
which also counts every handover of the lock, and the waits for a core.
"""

import asyncio
import json
import multiprocessing
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import aiohttp
import numpy as np
from aiohttp import web

from megatron_dgpo.config.reward import RewardConfig
from megatron_dgpo.config.schema import RolloutConfig
from megatron_dgpo.data.prompts import Tokenizer
from megatron_dgpo.rewards.inputs import RewardInput
from megatron_dgpo.rewards.scoring import Scorer
from megatron_dgpo.rollout.engines.interface import Request
from megatron_dgpo.rollout.engines.vllm.pool import ServerPool
from megatron_dgpo.rollout.engines.vllm.wire import COMPACT, GENERATE, compacted

LENGTH, STEP_TOKENS, RATE = 8000, 130e6, 100


def serve(listener: socket.socket, ids: list[int]) -> None:
    def token(n: int) -> dict:
        return {"token": f"token_id:{n}", "logprob": -n / 77777, "bytes": None}

    content = [token(n) | {"top_logprobs": [token(n)]} for n in ids]
    choice = {"token_ids": ids, "logprobs": {"content": content}, "finish_reason": "stop"}
    whole = json.dumps({"choices": [choice]}, separators=(",", ":")).encode()
    bodies = {COMPACT: compacted(whole), "application/json": whole}

    async def answer(request: web.Request) -> web.Response:
        kind = request.headers["Accept"]
        return web.Response(body=bodies[kind], content_type=kind) if request.method == "POST" else web.json_response({})

    app = web.Application()
    app.router.add_route("*", "/{route:.*}", answer)
    web.run_app(app, sock=listener, print=None)


async def ours(url: str, tokenizer: Tokenizer, scorer: Scorer, count: int) -> None:
    async def one() -> None:
        done = await pool.complete(0, Request(np.arange(150, dtype=np.int32), 0, 1, 1, LENGTH))
        await asyncio.wrap_future(scorer.submit(RewardInput("", partial(tokenizer.decode, done.response_ids), "1")))

    pool = ServerPool([url], "", RolloutConfig(max_sequences=16), [0], print)
    await pool.open()
    await asyncio.gather(*(one() for _ in range(count)))
    await pool.close()


async def plain(url: str, tokenizer: Tokenizer, scorer: Scorer, count: int) -> None:
    async with aiohttp.ClientSession(headers={"Accept": "application/json"}) as session:
        for _ in range(count):
            (choice,) = (await (await session.post(url + GENERATE)).json())["choices"]
            np.array([token["logprob"] for token in choice["logprobs"]["content"]], np.float32)
            await asyncio.wrap_future(
                scorer.submit(RewardInput("", tokenizer.backend.decode(choice["token_ids"]), "1"))
            )


def lost(work: Callable[[], object]) -> tuple[float, float]:
    """Returns the seconds in which this thread did not run, and those that passed."""
    start, own = time.perf_counter(), time.thread_time()
    (thread := threading.Thread(target=work)).start()
    while thread.is_alive():
        sum(range(100))
    passed = time.perf_counter() - start
    return passed - (time.thread_time() - own), passed


def held(work: Callable[[], object]) -> float:
    with tempfile.NamedTemporaryFile("r") as samples:
        options = "--gil", "--nonblocking", "--format=raw", f"--rate={RATE}", f"--output={samples.name}"
        command = [Path(sys.executable).with_name("py-spy"), "record", *options, f"--pid={os.getpid()}"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as spy:
            time.sleep(2)
            work()
            spy.send_signal(signal.SIGINT)
            taken, failed = map(int, re.findall(r"Samples: (\d+) Errors: (\d+)", spy.communicate()[0])[0])
        return (taken + failed) / RATE


def main() -> None:
    tokenizer, listener = Tokenizer(Path(sys.argv[1])), socket.create_server(("127.0.0.1", 0))
    text = "Let x be the number of jars, so that 4x + 9 = 37 and hence x = 7. " * 400 + "\nAnswer: 1"
    ids = tokenizer.backend(text, verbose=False)["input_ids"][-LENGTH:]
    multiprocessing.get_context("fork").Process(target=serve, args=(listener, ids), daemon=True).start()
    url, scorer = f"http://127.0.0.1:{listener.getsockname()[1]}", Scorer(RewardConfig())
    time.sleep(5)  # for both to start
    idle = np.divide(*lost(partial(time.sleep, 3)))
    for way, count in ((plain, 60), (ours, 1000)):
        holding = held(partial(asyncio.run, way(url, tokenizer, scorer, 3 * count))) / 3
        seconds, passed = lost(partial(asyncio.run, way(url, tokenizer, scorer, count)))
        scale = STEP_TOKENS / count / LENGTH
        print(f"{way.__name__}: held {holding * scale:.0f} s a step, lost {(seconds - idle * passed) * scale:.0f} s")
    scorer.close()


if __name__ == "__main__":
    main()
