"""Build a tiny Qwen2 and an arithmetic task, and train it with DGPO on four local ranks. Needs no download."""

import argparse
import itertools
import os
from pathlib import Path

from megatron_dgpo.errors import DgpoError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--output", type=Path, metavar="DIR", help="a new folder (default: runs/demo, runs/demo-2, ...)"
    )
    parser.add_argument("overrides", nargs="*", default=[], metavar="dotted.key=value", help="replaces a setting")


def run(args: argparse.Namespace) -> int:
    from megatron_dgpo.commands.demo.settings import demo_settings
    from megatron_dgpo.commands.start import start_training
    from megatron_dgpo.config.loading import dump_config, make_config
    from megatron_dgpo.runtime.jsonl import read_jsonl

    names = (Path("runs", "demo" if n == 1 else f"demo-{n}") for n in itertools.count(1))
    folder = args.output or next(name for name in names if not name.exists())
    config = make_config(demo_settings(folder), args.overrides)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise DgpoError(f"{folder} is not empty; give --output a new folder")
    except OSError as error:
        raise DgpoError(f"cannot use {folder}: {error.strerror}") from None

    _hide_gpus_if_fewer_than(config.parallel.ranks)
    print("Warming up a tiny Qwen2 on sums of four digits. Most examples guess; the rest show their work.", flush=True)
    from megatron_dgpo.commands.demo.build import build_demo

    build_demo(folder, config.seed)
    (folder / "config.yaml").write_text(dump_config(config), encoding="utf-8")
    print(f"From here on it learns from rewards alone: dgpo train {folder / 'config.yaml'}", flush=True)
    status = start_training(lambda: config)
    if status == 0 and (scores := config.output_dir / "eval.jsonl").exists():
        accuracy = [line.row().get("eval/heldout/avg") for line in read_jsonl(scores)]
        if None not in accuracy:  # A graded reward has none.
            print(f"Held-out accuracy: {accuracy[0]:.1%} before DGPO, {accuracy[-1]:.1%} after.")
    if status == 0:
        from megatron_dgpo.commands.report.page import write_report

        write_report([config.output_dir], folder / "report.html")
        print(f"Curves and token heat maps: {folder / 'report.html'}")
    return status


def _hide_gpus_if_fewer_than(ranks: int) -> None:
    import torch

    if torch.cuda.device_count() < ranks:  # counting does not initialise CUDA, so the GPUs can still be hidden
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
