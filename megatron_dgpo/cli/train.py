"""Train a policy. Outside torchrun and srun, this starts the local ranks that the layout needs."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG.yaml")
    parser.add_argument("overrides", nargs="*", default=[], metavar="dotted.key=value", help="replaces a setting")


def run(args: argparse.Namespace) -> int:
    from megatron_dgpo.config_file import load_config
    from megatron_dgpo.start import start_training

    return start_training(lambda: load_config(args.config, args.overrides))
