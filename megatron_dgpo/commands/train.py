"""Train a policy. Outside torchrun and srun, this starts the local ranks that the layout needs."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_configuration(parser)
    parser.add_argument("--check", action="store_true", help="only check the settings, models, data and output folder")


def add_configuration(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG.yaml")
    parser.add_argument("overrides", nargs="*", default=[], metavar="dotted.key=value", help="replaces a setting")


def run(args: argparse.Namespace) -> int:
    from megatron_dgpo.commands.start import start_training
    from megatron_dgpo.config.loading import load_config

    if args.check:
        config = load_config(args.config, args.overrides)
        from megatron_dgpo.training.job import check_job

        print(*check_job(config).notes, "the settings, models, data and output folder are in order", sep="\n")
        return 0
    return start_training(lambda: load_config(args.config, args.overrides))
