"""What a turn costs rank 0, which runs the agent loop of every response of a step.

    python benchmarks/episodes.py TOKENIZER_FOLDER [--episodes 512] [--turns 8]

An engine that takes no time gives turns of about 1,000 tokens, each with one call of the example's calculator. They go
through the real load balancer, agent loop and workers. The baseline only tokenises in the usual way, with the
template applied to the whole conversation at every turn. Times are the processor's, for all of rank 0's threads.
"""

import argparse
import json
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import torch
from small_job import HERE

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.data.chat import Chat
from megatron_dgpo.data.prompts import Tokenizer
from megatron_dgpo.data.row_parser import Problem
from megatron_dgpo.data.subsets import with_tools
from megatron_dgpo.rollout.agent_loop import open_agent_loop
from megatron_dgpo.rollout.engines.colocated import ColocatedEngine
from megatron_dgpo.rollout.engines.event_loop import EventLoop
from megatron_dgpo.rollout.engines.interface import Completion, Load, Request
from megatron_dgpo.rollout.engines.manager import Workload
from megatron_dgpo.rollout.fixed import FixedRequests
from megatron_dgpo.runtime.world import World

CALL = json.dumps({"name": "calculator", "arguments": {"a": 12, "operation": "add", "b": 30}})
TURN = "So the next step is to add these two numbers. " * 90 + f"<tool_call>\n{CALL}\n</tool_call>"


class InstantReplica:
    """Answers every request with the same turn, in a decode step that sleeps for 10 ms."""

    size = 1

    def __init__(self, turn: Completion, slots: int) -> None:
        self.turn, self.slots, self.running = turn, slots, list[int]()

    def add(self, key: int, request: Request) -> None:
        self.running.append(key)

    def step(self) -> list[tuple[int, Completion]]:
        time.sleep(0.01)
        finished, self.running = self.running, []
        return [(key, self.turn) for key in finished]

    def abort(self, keys: list[int]) -> dict[int, Completion]:
        return {}

    def load(self) -> Load:
        return Load(self.slots)

    def broadcast(self, value: object) -> object:
        return value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tokenizer", type=Path)
    for name, default in {"episodes": 512, "turns": 8}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    rollout = {"tools": f"{HERE}/examples/calculator/tools.py:calculator", "max_turns": args.turns}
    config = make_config({"output_dir": "-", "model": {"path": "-"}, "data": {"train": "-"}, "rollout": rollout})
    tokenizer = Tokenizer(args.tokenizer, with_tools(config, config.data))
    (prompt,) = tokenizer.encode([Problem((("user", "Add them all."),), "")], chat_template=True)
    ids = np.array(tokenizer.backend.encode(TURN + "<|im_end|>"), np.int32)
    turn, done = Completion(ids, np.zeros(len(ids), np.float32), False), dict[int, Completion]()

    with closing(EventLoop()) as loop, open_agent_loop(config.rollout, Chat(tokenizer), loop, 0) as agent_loop:
        source = FixedRequests([Request(prompt.ids, n, 1, 1, 10**6) for n in range(args.episodes)], done.__setitem__)
        workload = Workload(source, lambda _, request, generate: agent_loop.run(prompt, request, generate, None))
        engine = ColocatedEngine(
            InstantReplica(turn, args.episodes), World(0, 1, torch.device("cpu"), None, None), loop
        )
        began = time.process_time()
        engine.manager(workload).run()
        ours = (time.process_time() - began) / args.episodes

    assert {(one.episode.turns, one.episode.failed_calls) for one in done.values()} == {(args.turns, 0)}
    messages, began = [*prompt.problem.turns, *done[0].episode.messages], time.process_time()
    for end in [*range(3, len(messages), 2)] * 16:
        tokenizer.backend.encode(tokenizer.apply(messages[:end], {}, add_generation_prompt=True))
    usual = (time.process_time() - began) / 16
    print(f"{len(ids)} tokens a turn. Milliseconds a turn: ours {1000 * ours / args.turns:.2f},", end=" ")
    print(f"tokenising the whole conversation {1000 * usual / args.turns:.2f}, or {usual / ours:.1f} times as much")


if __name__ == "__main__":
    main()
