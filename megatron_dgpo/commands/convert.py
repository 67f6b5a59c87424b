"""Convert a Hugging Face model to a Megatron checkpoint, or a converted model or a run's checkpoint back."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="a model folder, a hub id, a checkpoint, or a run's folder")
    parser.add_argument("target", type=Path, metavar="DEST", help="a new or empty folder")
    parser.add_argument("--dtype", choices=["bfloat16", "float32"], help="default: the source's, or the run's")
    parser.add_argument("--to", choices=["megatron", "hf"], help="refuse a source that is already in this format")


def run(args: argparse.Namespace) -> int:
    from megatron_dgpo.models.files.convert import convert

    convert(args.source, args.target, args.dtype, args.to)
    return 0
