"""Parses the command line and runs a subcommand. Each one's module imports its heavy parts only when it runs."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from megatron_dgpo import __version__
from megatron_dgpo.commands import config, convert, data, eval, plan, samples, serve, train
from megatron_dgpo.commands.audit import command as audit
from megatron_dgpo.commands.demo import command as demo
from megatron_dgpo.commands.doctor import command as doctor
from megatron_dgpo.commands.from_verl import command as from_verl
from megatron_dgpo.commands.init import command as init
from megatron_dgpo.commands.report import command as report
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.console_log import save_error_for_caller
from megatron_dgpo.runtime.descendants import guard_descendants
from megatron_dgpo.runtime.stopping import CTRL_C, STOP, install_stop_handlers

_COMMANDS = init, train, demo, eval, samples, audit, convert, plan, doctor, report, data, config, from_verl, serve


def run_command(argv: Sequence[str] | None) -> int:
    try:
        args = _parse(argv)
        if argv is None:
            STOP.is_success = args.run is train.run and not args.check
            guard_descendants()
    finally:
        if argv is None:
            install_stop_handlers()
    import_module("megatron_dgpo.runtime.setup")
    try:
        status = args.run(args)
    except Exception as error:
        save_error_for_caller(error)
        if not isinstance(error, DgpoError):
            raise
        print(f"error: {error}", file=sys.stderr)
        return 1
    if STOP.requested == CTRL_C and not status:  # it came too late for the ranks
        STOP.exit()
    return status


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="dgpo", description="Reinforcement learning with DGPO on Megatron-Core.")
    parser.add_argument("--version", action="version", version=f"megatron-dgpo {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in _COMMANDS:
        name = module.__name__.split(".")[2].replace("_", "-")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    args, late = parser.parse_known_args(argv)
    if late and ("overrides" not in args or any(word.startswith("-") for word in late)):
        parser.error(f"unrecognized arguments: {' '.join(late)}")
    if late:  # argparse takes no positional words after an option that followed the first ones
        args.overrides = [*args.overrides, *late]
    return args
