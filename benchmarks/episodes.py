"""What a turn costs rank 0, which plays every episode of a step.

    python benchmarks/episodes.py TOKENIZER_FOLDER [--episodes 512] [--turns 8]

An engine that takes no time gives turns of about 1,000 tokens, each with one call of the example's calculator. They go
through the real dispatcher, player and workers. The baseline is only the tokenising of the usual way: the template
applied to the whole conversation at every turn. Times are the processor's, for all of rank 0's threads.
"""

import argparse
import json
import time
from contextlib import closing
from pathlib import Path

import numpy as np
from small_job import HERE

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.data.chat import Chat
from megatron_dgpo.data.prompts import Tokenizer
from megatron_dgpo.data.row_parser import Problem
from megatron_dgpo.data.task import data_and_reward
from megatron_dgpo.generation.episodes import Episodes
from megatron_dgpo.generation.interface import Completion, Load, Request
from megatron_dgpo.generation.listed import Listed
from megatron_dgpo.generation.load_balancer import LoadBalancer
from megatron_dgpo.generation.messages import Report, Result
from megatron_dgpo.rollout.agent_loop import Player

CALL = json.dumps({"name": "calculator", "arguments": {"a": 12, "operation": "add", "b": 30}})
TURN = "So the next step is to add these two numbers. " * 90 + f"<tool_call>\n{CALL}\n</tool_call>"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tokenizer", type=Path)
    for name, default in {"episodes": 512, "turns": 8}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    rollout = {"tools": f"{HERE}/examples/calculator/tools.py:calculator", "max_turns": args.turns}
    config = make_config({"output_dir": "-", "model": {"path": "-"}, "data": {"train": "-"}, "rollout": rollout})
    tokenizer = Tokenizer(args.tokenizer, data_and_reward(config)[0])
    (prompt,) = tokenizer.encode([Problem((("user", "Add them all."),), "")], chat_template=True)
    ids = np.array(tokenizer.backend.encode(TURN + "<|im_end|>"), np.int32)
    turn, done = Completion(ids, np.zeros(len(ids), np.float32), False), dict[int, Completion]()

    with closing(Player(config.rollout, Chat(tokenizer))) as player:
        demand = Listed([Request(prompt.ids, n, 1, 1, 10**6) for n in range(args.episodes)], done.__setitem__)
        balancer, began = LoadBalancer(Episodes(demand, player, lambda _: prompt)), time.process_time()
        balancer.hear(Report(0, Load(args.episodes)))
        while not balancer.demand.is_met():
            keys = [order.id for order in balancer.orders()[0].add]
            balancer.hear(Report(0, left=keys, results=[Result(key, turn) for key in keys]))
            time.sleep(0.01)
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
