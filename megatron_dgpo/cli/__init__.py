"""The `dgpo` command. Each subcommand's module imports its heavy parts only when it runs."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from megatron_dgpo import __version__
from megatron_dgpo.cli import config, convert, data, demo, doctor, eval, plan, report, serve, train
from megatron_dgpo.errors import DgpoError


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="dgpo", description="Reinforcement learning with DGPO on Megatron-Core.")
    parser.add_argument("--version", action="version", version=f"megatron-dgpo {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (train, demo, eval, convert, plan, doctor, report, data, config, serve):
        command = commands.add_parser(
            module.__name__.rpartition(".")[2], help=module.__doc__, description=module.__doc__
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    args, late = parser.parse_known_args(argv)
    if late and ("overrides" not in args or any(word.startswith("-") for word in late)):
        parser.error(f"unrecognized arguments: {' '.join(late)}")
    if late:  # argparse takes no positional words after an option that followed the first ones
        args.overrides = [*args.overrides, *late]
    import_module("megatron_dgpo.launch.setup")
    try:
        return args.run(args)
    except DgpoError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
