"""The tiled head beside dense PyTorch: time and working memory of one forward and backward pass.

    python benchmarks/head.py [--tokens 2048] [--width 896] [--vocab 151936] [--repeats 3]

Every variant computes the log-probability, entropy and Hellinger distance from the same bf16 inputs, with the
softmax in fp32. Each pass runs in a new process, and the variants take turns, so that they share the machine's moods.
Working memory is the peak during the pass, less the inputs and the head's weight gradient.
"""

import argparse
import multiprocessing
import platform
import resource
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import psutil
import torch
from torch import Tensor

from megatron_dgpo import TokenStats, token_stats


def dense(hidden: Tensor, weight: Tensor, ref_hidden: Tensor, ref_weight: Tensor, targets: Tensor) -> TokenStats:
    """Whole logits. The statistics stay outside autograd, and work in place wherever they can."""
    log_p = torch.log_softmax(hidden @ weight.T, dim=-1, dtype=torch.float32)
    with torch.no_grad():
        log_q = torch.log_softmax(ref_hidden @ ref_weight.T, dim=-1, dtype=torch.float32)
        hellinger = 1 - log_q.add_(log_p).mul_(0.5).exp_().sum(-1)
        entropy = -torch.exp(log_p, out=log_q).mul_(log_p).sum(-1)
    return TokenStats(log_p.gather(1, targets[:, None]).squeeze(1), entropy, hellinger)


def dense_fp32(hidden: Tensor, weight: Tensor, ref_hidden: Tensor, ref_weight: Tensor, targets: Tensor) -> TokenStats:
    """The faster dense form on a CPU without bf16 units, where the tiled head also multiplies in fp32."""
    return dense(hidden.float(), weight.float(), ref_hidden.float(), ref_weight.float(), targets)


VARIANTS: dict[str, Callable[..., TokenStats]] = {
    "tiled": token_stats,
    "dense": dense,
    "dense, fp32 products": dense_fp32,
}


def measure(variant: str, tokens: int, width: int, vocab: int) -> tuple[float, int, list[float]]:
    """Seconds, working bytes, and the means of the results, for one pass in this process."""
    cuda = torch.cuda.is_available()
    torch.set_default_device("cuda" if cuda else "cpu")
    torch.manual_seed(0)
    hidden, ref_hidden = (torch.empty(tokens, width, dtype=torch.bfloat16).normal_() for _ in range(2))
    weight, ref_weight = (torch.empty(vocab, width, dtype=torch.bfloat16).normal_(std=0.05) for _ in range(2))
    targets = torch.randint(vocab, (tokens,))

    def run(count: int, rows: int) -> TokenStats:
        states, matrix = hidden[:count].requires_grad_(), weight[:rows].requires_grad_()
        stats = VARIANTS[variant](states, matrix, ref_hidden[:count], ref_weight[:rows], targets[:count] % rows)
        stats.logprob.mean().backward()
        if cuda:
            torch.cuda.synchronize()
        return stats

    run(64, 1024)  # loads the kernels
    before = torch.cuda.memory_allocated() if cuda else psutil.Process().memory_info().rss
    start = time.perf_counter()
    stats = run(tokens, vocab)
    seconds = time.perf_counter() - start
    rss_unit = 1 if platform.system() == "Darwin" else 1024
    peak = torch.cuda.max_memory_allocated() if cuda else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * rss_unit
    means = [value.mean().item() for value in (stats.logprob, stats.entropy, stats.hellinger)]
    return seconds, peak - before - weight.nbytes, means


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in {"tokens": 2048, "width": 896, "vocab": 151936, "repeats": 3}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    device = torch.cuda.get_device_name() if torch.cuda.is_available() else f"{torch.get_num_threads()} CPU threads"
    print(
        f"{args.tokens} tokens, width {args.width}, vocabulary {args.vocab}, bf16; torch {torch.__version__}, {device}"
    )

    runs: dict[str, list[tuple[float, int, list[float]]]] = {name: [] for name in VARIANTS}
    for _ in range(args.repeats):
        for name in VARIANTS:
            with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
                runs[name].append(pool.submit(measure, name, args.tokens, args.width, args.vocab).result())
            torch.testing.assert_close(runs[name][-1][2], runs["tiled"][0][2], rtol=1e-2, atol=0)

    seconds = {name: [run[0] for run in results] for name, results in runs.items()}
    memory = {name: max(run[1] for run in results) for name, results in runs.items()}
    print(
        "| variant | median seconds (range) | time / tiled | working memory | memory / tiled |\n|---|---|---|---|---|"
    )
    for name, times in seconds.items():
        median = statistics.median(times)
        print(
            f"| {name} | {median:.3g} ({min(times):.3g} to {max(times):.3g}) "
            f"| {median / statistics.median(seconds['tiled']):.2f} "
            f"| {memory[name] / 2**20:.0f} MiB | {memory[name] / memory['tiled']:.0f} |"
        )


if __name__ == "__main__":
    main()
