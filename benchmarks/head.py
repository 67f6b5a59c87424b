"""The tiled head beside dense PyTorch and the peers: time and working memory of one forward and backward pass.

    python benchmarks/head.py [--tokens 2048 ...] [--width 896] [--vocab 151936] [--repeats 3] [--variants NAME ...]

tiled       log-probability, entropy and Hellinger distance from bf16 inputs, with the softmax in fp32
dense       the same from whole logits
dense-wide  the same, multiplying in the type that is fastest on this device: fp32 on a CPU without bf16 units
products    only the four matrix products that any head needs, in that type
verl        its chunked log-probability and entropy, then the reference's log-probability, in that type; no distance
liger       its chunked GRPO loss with a reference, in that type and not compiled; no entropy and no distance

These differentiate KL(policy || reference) instead, and run only if they are named:
distill           the trainer's head for distillation, which knows the loss's gradient beforehand
distill-autograd  `token_stats`, which allows any loss, and so projects the logits that it does not keep again
distill-dense     whole logits, multiplied in the fastest type
distill-liger     Liger's fused JSD loss with beta 1, which is this KL, in that type and not compiled

Each pass runs in a new process, and the variants take turns, so that they share the machine's moods.
Working memory is the peak during the pass, less the inputs and the head's weight gradient.
"""

import argparse
import multiprocessing
import resource
import runpy
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from importlib.metadata import distribution

import psutil
import torch
from torch import Tensor

from megatron_dgpo import token_stats
from megatron_dgpo.head.passes import GradientSink
from megatron_dgpo.head.stats import head_stats
from megatron_dgpo.head.tiles import operand


def tiled(*inputs: Tensor) -> list[Tensor]:
    return list(vars(token_stats(*inputs)).values())


def dense(hidden: Tensor, weight: Tensor, ref_hidden: Tensor, ref_weight: Tensor, targets: Tensor) -> list[Tensor]:
    """The statistics stay outside autograd, and work in place wherever they can."""
    log_p = torch.log_softmax(hidden @ weight.T, dim=-1, dtype=torch.float32)
    with torch.no_grad():
        log_q = torch.log_softmax(ref_hidden @ ref_weight.T, dim=-1, dtype=torch.float32)
        hellinger = 1 - log_q.add_(log_p).mul_(0.5).exp_().sum(-1)
        entropy = -torch.exp(log_p, out=log_q).mul_(log_p).sum(-1)
    return [log_p.gather(1, targets[:, None]).squeeze(1), entropy, hellinger]


@torch.no_grad()
def products(hidden: Tensor, weight: Tensor, ref_hidden: Tensor, ref_weight: Tensor, targets: Tensor) -> list[Tensor]:
    logits = ref_hidden @ ref_weight.T
    torch.mm(hidden, weight.T, out=logits)
    torch.mm(logits, weight), torch.mm(logits.T, hidden)
    return []


@cache
def verl_head():
    """Its one file, since the package's own import needs Ray."""
    path = distribution("verl").locate_file("verl/utils/experimental/torch_functional.py")
    return runpy.run_path(str(path))["FusedLinearForPPO"]()


def verl(hidden: Tensor, weight: Tensor, ref_hidden: Tensor, ref_weight: Tensor, targets: Tensor) -> list[Tensor]:
    with torch.no_grad():
        verl_head()(ref_hidden, ref_weight, targets)
    return list(verl_head()(hidden, weight, targets))


def liger(hidden: Tensor, weight: Tensor, ref_hidden: Tensor, ref_weight: Tensor, targets: Tensor) -> list[Tensor]:
    from liger_kernel.chunked_loss import LigerFusedLinearGRPOLoss

    ids = targets.view(-1, min(len(targets), 512))  # it takes one response at a time
    given = hidden.view(*ids.shape, -1), weight, ids, torch.ones_like(ids), torch.ones(len(ids))
    reference = {"ref_input": ref_hidden.view(*ids.shape, -1), "ref_weight": ref_weight}
    LigerFusedLinearGRPOLoss(compiled=hidden.is_cuda, loss_type="grpo")(*given, **reference)[0].backward()
    return []


def distill(hidden: Tensor, weight: Tensor, ref_hidden: Tensor, ref_weight: Tensor, targets: Tensor) -> list[Tensor]:
    sink = GradientSink(torch.zeros_like(weight, dtype=torch.float32), lambda: None)  # as Megatron's buffer is
    upstream = {"reverse_kl": torch.full(targets.shape, 1 / len(targets))}
    return [head_stats(hidden, weight, (ref_hidden, ref_weight), targets, sink=sink, upstream=upstream).reverse_kl]


def distill_autograd(*inputs: Tensor) -> list[Tensor]:
    return [token_stats(*inputs, differentiate=["reverse_kl"]).reverse_kl]


def distill_dense(hidden: Tensor, weight: Tensor, ref_hidden: Tensor, ref_weight: Tensor, _: Tensor) -> list[Tensor]:
    log_q = torch.log_softmax(ref_hidden @ ref_weight.T, dim=-1, dtype=torch.float32)
    log_p = torch.log_softmax(hidden @ weight.T, dim=-1, dtype=torch.float32)
    return [(log_p.exp() * log_q.neg_().add_(log_p)).sum(-1)]


def distill_liger(*inputs: Tensor) -> list[Tensor]:
    from liger_kernel.chunked_loss import LigerFusedLinearJSDLoss

    return [
        LigerFusedLinearJSDLoss(weight_hard_loss=0, weight_soft_loss=1, beta=1, compiled=inputs[0].is_cuda)(*inputs)
    ]


DEFAULT = {"tiled": tiled, "dense": dense, "dense-wide": dense, "products": products, "verl": verl, "liger": liger}
VARIANTS = DEFAULT | {
    one.__name__.replace("_", "-"): one for one in (distill, distill_autograd, distill_dense, distill_liger)
}


def measure(variant: str, tokens: int, width: int, vocab: int) -> tuple[float, int, list[float]]:
    """Seconds, working bytes, and the means of the results, for one pass in this process."""
    cuda = torch.cuda.is_available()
    torch.set_default_device("cuda" if cuda else "cpu")
    torch.manual_seed(0)
    hidden, ref_hidden = (torch.empty(tokens, width, dtype=torch.bfloat16).normal_() for _ in range(2))
    weight, ref_weight = (torch.empty(vocab, width, dtype=torch.bfloat16).normal_(std=0.05) for _ in range(2))
    targets, originals = torch.randint(vocab, (tokens,)), (hidden, weight, ref_hidden, ref_weight)
    if variant not in (
        "tiled",
        "dense",
        "distill",
        "distill-autograd",
    ):  # before the clock starts, which is generous to them
        hidden, weight, ref_hidden, ref_weight = map(operand, originals)

    def run(count: int, rows: int) -> list[Tensor]:
        states, matrix = hidden[:count].requires_grad_(), weight[:rows].requires_grad_()
        results = VARIANTS[variant](states, matrix, ref_hidden[:count], ref_weight[:rows], targets[:count] % rows)
        if results:
            results[0].mean().backward()
        if cuda:
            torch.cuda.synchronize()
        return results

    run(*((tokens, vocab) if cuda else (64, 1024)))  # loads or compiles the kernels
    before = torch.cuda.memory_allocated() if cuda else psutil.Process().memory_info().rss
    start = time.perf_counter()
    results = run(tokens, vocab)
    seconds = time.perf_counter() - start
    peak = torch.cuda.max_memory_allocated() if cuda else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    gradient_bytes = 4 * weight.numel() if variant == "distill" else weight.nbytes
    return seconds, peak - before - gradient_bytes, [value.mean().item() for value in results]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in {"width": 896, "vocab": 151936, "repeats": 3}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--tokens", type=int, nargs="+", default=[2048])
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(DEFAULT))
    args = parser.parse_args()
    device = torch.cuda.get_device_name() if torch.cuda.is_available() else f"{torch.get_num_threads()} CPU threads"
    print(f"\nwidth {args.width}, vocabulary {args.vocab}, bf16; torch {torch.__version__}, {device}", flush=True)

    runs = {(name, tokens): [] for tokens in args.tokens for name in args.variants}
    for _ in range(args.repeats):
        for (name, tokens), results in runs.items():
            with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
                results.append(pool.submit(measure, name, tokens, args.width, args.vocab).result())
            for mean, first in zip(results[-1][2], runs[args.variants[0], tokens][0][2], strict=False):
                torch.testing.assert_close(mean, first, rtol=1e-2, atol=0)

    print("| Variant | Tokens | Median seconds (range) | Time / first | Working memory |\n|---|---|---|---|---|")
    base = None
    for (name, tokens), results in runs.items():
        times, memory = [one[0] for one in results], max(one[1] for one in results)
        base = base or statistics.median(times)
        spread = f"{statistics.median(times):.3g} ({min(times):.3g} to {max(times):.3g})"
        print(f"| {name} | {tokens} | {spread} | {statistics.median(times) / base:.2f} | {memory / 2**20:.0f} MiB |")


if __name__ == "__main__":
    main()
