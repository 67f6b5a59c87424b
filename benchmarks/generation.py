"""The built-in engine beside transformers' two ways to generate, on a random model in one of Qwen2.5's shapes.

    python benchmarks/generation.py [--size 1.5B] [--responses 256] [--length 64] [--batch 128]

All three get the same requests, and sample at temperature 1. Each group of 8 shares a prompt of 128 tokens. The
lengths are fixed beforehand: they are log-normal with the given mean, and are cut at four times that. Up to --batch
responses are generated at once. Continuous batching is the engine behind `generate_batch`, here with a length for each
request. Each contender first generates one short batch, which is not timed. One that fails does not stop the others.
"""

import argparse
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from device import DEVICE, DTYPE, DTYPE_NAME, clock, describe
from random_qwen import SIZES, write_model
from transformers import AutoModelForCausalLM, ContinuousBatchingConfig, GenerationConfig

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.models.files.folder import open_model
from megatron_dgpo.rollout.engines.interface import Request
from megatron_dgpo.rollout.engines.transformers_engine import TransformersReplica
from megatron_dgpo.training.planning.responses import Responses

PROMPT_TOKENS, GROUP_SIZE, PAGE_TOKENS = 128, 8, 256
Generate = Callable[[Sequence[Request]], None]


@contextmanager
def built_in(path: Path, batch: int, longest: int) -> Iterator[Generate]:
    settings = {"output_dir": "-", "model": {"path": str(path), "dtype": DTYPE_NAME}, "data": {"train": "-"}}
    config, folder = make_config(settings, [f"rollout.max_sequences={batch}"]), open_model(str(path))
    replica = TransformersReplica(folder, config, [], SimpleNamespace(device=DEVICE))

    def generate(requests: Sequence[Request]) -> None:
        done = {}
        for key, request in enumerate(requests):
            replica.add(key, request)
        while len(done) < len(requests):
            done.update(replica.step())
        assert all(len(done[key].response_ids) == request.max_tokens for key, request in enumerate(requests))

    with replica.serving(folder):
        yield generate


def _load(path: Path) -> Any:
    model = AutoModelForCausalLM.from_pretrained(path, dtype=DTYPE).to(DEVICE)
    model.generation_config = GenerationConfig(do_sample=True, top_k=0, pad_token_id=0)  # no token ends a response
    return model


@contextmanager
def plain_generate(path: Path, batch: int, longest: int) -> Iterator[Generate]:
    model = _load(path)

    def generate(requests: Sequence[Request]) -> None:
        for start in range(0, len(requests), batch):  # it keeps finished rows in the batch, so the longest decides
            part = requests[start : start + batch]
            ids = torch.tensor(np.stack([one.prompt_ids for one in part]), dtype=torch.long, device=DEVICE)
            tokens = max(one.max_tokens for one in part)
            output = model.generate(ids, attention_mask=torch.ones_like(ids), max_new_tokens=tokens)
            assert output.shape[1] == PROMPT_TOKENS + tokens

    yield generate


@contextmanager
def continuous_batching(path: Path, batch: int, longest: int) -> Iterator[Generate]:
    pages = batch * -(-(PROMPT_TOKENS + longest) // PAGE_TOKENS)
    cache = ContinuousBatchingConfig(num_blocks=2 * pages, max_batch_tokens=2048, max_requests_per_batch=batch)

    def generate(requests: Sequence[Request]) -> None:
        wanted = {
            manager.add_request(one.prompt_ids.tolist(), max_new_tokens=one.max_tokens, eos_token_id=-1): one.max_tokens
            for one in requests
        }
        while wanted:
            if result := manager.get_result(timeout=1):
                assert len(result.generated_tokens) == wanted.pop(result.request_id), result.error
            elif not manager.is_running():
                raise RuntimeError("transformers' generation thread has ended")

    with _load(path).continuous_batching_context_manager(continuous_batching_config=cache, timeout=5) as manager:
        yield generate


CONTENDERS = {"built-in": built_in, "generate": plain_generate, "continuous batching": continuous_batching}


def make_requests(count: int, mean: int, seed: int) -> list[Request]:
    rng = np.random.default_rng(seed)
    lengths = rng.permutation(Responses(mean, 4 * mean, 1).lengths(count)).tolist()
    prompts = rng.integers(256, size=(count, PROMPT_TOKENS), dtype=np.int32)
    return [Request(prompts[n // GROUP_SIZE], n, 1.0, 1.0, length) for n, length in enumerate(lengths)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--size", choices=SIZES, default="1.5B")
    for name, default in {"responses": 256, "length": 64, "batch": 128}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    args, seconds = parser.parse_args(), {}
    torch.backends.cuda.enable_cudnn_sdp(False)  # as in a run, since it makes a new plan for every sequence length
    batch, requests = min(args.batch, args.responses), make_requests(args.responses, args.length, seed=0)
    warm_up = [replace(one, max_tokens=4) for one in make_requests(batch, args.length, seed=1)]
    tokens = sum(one.max_tokens for one in requests)
    with tempfile.TemporaryDirectory() as folder:
        path = write_model(Path(folder), args.size)
        print("| Engine | Seconds | Tokens a second | Time / first |\n|---|---|---|---|")
        for name, start_engine in CONTENDERS.items():
            try:
                with start_engine(path, batch, 4 * args.length) as generate:
                    generate(warm_up)
                    start = clock()
                    generate(requests)
                    seconds[name] = taken = clock() - start
            except Exception:
                traceback.print_exc()
            else:
                ratio = taken / next(iter(seconds.values()))
                print(f"| {name} | {taken:.3g} | {tokens / taken:,.0f} | {ratio:.2f} |", flush=True)
    if failed := [name for name in CONTENDERS if name not in seconds]:
        sys.exit(f"these engines failed: {', '.join(failed)}")
    ours, *peers = seconds.values()
    print(f"{min(peers) / ours:.2f} times the faster peer's speed ({args.size}, {DTYPE_NAME}, {describe()})")


if __name__ == "__main__":
    main()
