"""The tiled head beside dense PyTorch and the peers: time and working memory of one forward and backward pass.

    python benchmarks/head.py [--tokens 2048 ...] [--width 896] [--vocab 151936] [--repeats 3] [--variants NAME ...]

tiled       log-probability, entropy and Hellinger distance from bf16 inputs, with the softmax in fp32
dense       the same from whole logits
dense-wide  the same, multiplying in the type that is fastest on this device: fp32 on a CPU without bf16 units
products    only the four matrix products that any head needs, in that type
trl, verl   their chunked log-probability and entropy, then the reference's log-probability, in that type; no distance
verl-triton the same from verl's fused kernel, which needs a GPU
liger       its chunked GRPO loss with a reference, in that type, compiled only on a GPU; no entropy and no distance

These differentiate KL(policy || reference) instead, and run only if they are named:
distill           the trainer's head for distillation, which knows the loss's gradient beforehand
distill-autograd  `token_stats`, which allows any loss, and so projects the logits that it does not keep again
distill-dense     whole logits, multiplied in the fastest type
distill-liger     Liger's fused JSD loss with beta 1, which is this KL, in that type, compiled only on a GPU

The variants take turns, so that noise affects them alike. On CPUs each pass runs in a new process, whose peak
memory is its own. On a GPU each follows an untimed pass of the same size. A variant that fails does not stop the
others. Working memory is the peak during the pass, less the inputs and the head's weight gradient.
"""

import argparse
import multiprocessing
import statistics
import sys
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from importlib import import_module
from importlib.metadata import distribution
from types import ModuleType

import torch
from device import CUDA, DEVICE, clock, describe, peak_bytes, reset_peak, spread
from torch import Tensor

from megatron_dgpo import token_stats
from megatron_dgpo.algorithm.head.passes import GradientSink
from megatron_dgpo.algorithm.head.stats import head_stats
from megatron_dgpo.algorithm.head.tiles import operand

PeerHead = Callable[[Tensor, Tensor, Tensor], Sequence[Tensor]]
Pass = tuple[float, int, list[float]]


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
def verl_module(name: str) -> ModuleType:
    """Imports one of verl's modules without running its packages' own code, which needs Ray."""
    for package in ("verl", "verl.utils"):
        sys.modules[package] = ModuleType(package)
        sys.modules[package].__path__ = [str(distribution("verl").locate_file(package.replace(".", "/")))]
    return import_module(f"verl.utils.{name}")


def two_passes(head: PeerHead, hidden: Tensor, weight: Tensor, *rest: Tensor) -> list[Tensor]:
    """A peer's head takes one model at a time, and returns its log-probabilities and entropy."""
    with torch.no_grad():
        head(*rest)
    return list(head(hidden, weight, rest[-1]))


def verl(*inputs: Tensor) -> list[Tensor]:
    return two_passes(verl_module("experimental.torch_functional").FusedLinearForPPO(), *inputs)


def verl_triton(*inputs: Tensor) -> list[Tensor]:
    return two_passes(verl_module("kernel.linear_cross_entropy").linear_cross_entropy, *inputs)


def trl(*inputs: Tensor) -> list[Tensor]:
    from trl.kernels import ChunkedLogProbFunction

    def head(hidden: Tensor, weight: Tensor, targets: Tensor) -> Sequence[Tensor]:
        outputs = ("entropy",) if torch.is_grad_enabled() else ()
        rows = 32768  # TRL's trainers use tiles of this width
        return ChunkedLogProbFunction.apply(hidden, weight, None, targets, 1.0, rows, None, 1.0, outputs)[:2]

    return two_passes(head, *inputs)


def liger(hidden: Tensor, weight: Tensor, ref_hidden: Tensor, ref_weight: Tensor, targets: Tensor) -> list[Tensor]:
    from liger_kernel.chunked_loss import LigerFusedLinearGRPOLoss

    ids = targets.view(-1, min(len(targets), 512))  # it takes one response at a time
    given = hidden.view(*ids.shape, -1), weight, ids, torch.ones_like(ids), torch.ones(len(ids), device=DEVICE)
    reference = {"ref_input": ref_hidden.view(*ids.shape, -1), "ref_weight": ref_weight}
    LigerFusedLinearGRPOLoss(compiled=hidden.is_cuda, loss_type="grpo")(*given, **reference)[0].backward()
    return []


def distill(hidden: Tensor, weight: Tensor, ref_hidden: Tensor, ref_weight: Tensor, targets: Tensor) -> list[Tensor]:
    sink = GradientSink(torch.zeros_like(weight, dtype=torch.float32), lambda: None)  # as Megatron's buffer is
    upstream = {"reverse_kl": torch.full(targets.shape, 1 / len(targets), device=DEVICE)}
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


_FUNCTIONS = (
    tiled,
    dense,
    products,
    trl,
    verl,
    verl_triton,
    liger,
    distill,
    distill_autograd,
    distill_dense,
    distill_liger,
)
VARIANTS = {one.__name__.replace("_", "-"): one for one in _FUNCTIONS} | {"dense-wide": dense}
DEFAULT = ["tiled", "dense", "products", "trl", "verl", "liger", "verl-triton" if CUDA else "dense-wide"]
IN_BFLOAT16 = {"tiled", "dense", "distill", "distill-autograd"}


def measure(variant: str, tokens: int, width: int, vocab: int) -> Pass:
    """Returns the seconds, the working bytes, and the means of the results, for one pass in this process."""
    torch.manual_seed(0)
    empty = {"dtype": torch.bfloat16, "device": DEVICE}
    hidden, ref_hidden = (torch.empty(tokens, width, **empty).normal_() for _ in range(2))
    weight, ref_weight = (torch.empty(vocab, width, **empty).normal_(std=0.05) for _ in range(2))
    targets, originals = torch.randint(vocab, (tokens,), device=DEVICE), (hidden, weight, ref_hidden, ref_weight)
    if variant not in IN_BFLOAT16:  # this is before the clock starts, which is generous to them
        hidden, weight, ref_hidden, ref_weight = map(operand, originals)

    def run(count: int, rows: int) -> list[Tensor]:
        states, matrix = hidden[:count].requires_grad_(), weight[:rows].requires_grad_()
        results = VARIANTS[variant](states, matrix, ref_hidden[:count], ref_weight[:rows], targets[:count] % rows)
        if results:
            results[0].mean().backward()
        return results

    run(*((tokens, vocab) if CUDA else (min(tokens, 64), min(vocab, 1024))))  # this loads or compiles the kernels
    before, start = reset_peak(), clock()
    results = run(tokens, vocab)
    seconds = clock() - start
    gradient_bytes = 4 * weight.numel() if variant == "distill" else weight.nbytes
    return seconds, peak_bytes() - before - gradient_bytes, [value.mean().item() for value in results]


def measure_apart(*arguments: str | int) -> Pass:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in {"width": 896, "vocab": 151936, "repeats": 3}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--tokens", type=int, nargs="+", default=[2048])
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=DEFAULT)
    args = parser.parse_args()

    runs: dict[tuple[str, int], list[Pass]] = {(name, tokens): [] for tokens in args.tokens for name in args.variants}
    failed, first_means = [], {}
    for _ in range(args.repeats):
        for name, tokens in runs:
            if name in failed:
                continue
            try:
                seconds, memory, means = (measure if CUDA else measure_apart)(name, tokens, args.width, args.vocab)
                print(f"{name} took {seconds:.3g} s", flush=True)
                for mean, first in zip(means, first_means.setdefault(tokens, means), strict=False):
                    torch.testing.assert_close(mean, first, rtol=1e-2, atol=0)
                runs[name, tokens].append((seconds, memory, means))
            except Exception:
                traceback.print_exc()
                failed.append(name)

    runs = {key: passes for key, passes in runs.items() if passes}
    print("| Variant | Tokens | Median seconds (range) | Time / first | Working memory |\n|---|---|---|---|---|")
    medians = {key: statistics.median(one[0] for one in passes) for key, passes in runs.items()}
    ratios = {key: median / next(iter(medians.values())) for key, median in medians.items()}
    for (name, tokens), passes in runs.items():
        times, memory = spread([one[0] for one in passes]), max(one[1] for one in passes)
        print(f"| {name} | {tokens} | {times} | {ratios[name, tokens]:.2f} | {memory / 2**20:.0f} MiB |")
    if failed:
        sys.exit(f"these variants failed: {', '.join(failed)}")
    print(f"width {args.width}, vocabulary {args.vocab}, bf16 ({describe()})")


if __name__ == "__main__":
    main()
