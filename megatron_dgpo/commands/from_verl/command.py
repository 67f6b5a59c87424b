"""Convert the arguments of `python -m verl.trainer.main_ppo` into a configuration that trains the same objective."""

import argparse
import sys
from pathlib import Path

from megatron_dgpo.commands.terminal import printable
from megatron_dgpo.errors import DgpoError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", default=[], metavar="KEY=VALUE", help="verl's arguments, unchanged")
    parser.add_argument("--output", type=Path, metavar="FILE", help="default: print the configuration")
    parser.add_argument("--config-name", "-cn", metavar="NAME", help="ppo_trainer (default) or ppo_megatron_trainer")
    parser.add_argument("--config-path", "--config-dir", "-cp", "-cd", help=argparse.SUPPRESS)


def run(args: argparse.Namespace) -> int:
    from megatron_dgpo.commands.from_verl.convert import convert
    from megatron_dgpo.runtime.writing import writing

    text, report = convert(args.overrides, args.config_name)
    if not args.output:
        print(printable(report), file=sys.stderr)
        print(text, end="")
        return 0
    with writing(args.output):
        if args.output.exists() and args.output.read_bytes() not in (b"", text.encode()):
            raise DgpoError(f"{args.output} exists with other content; remove it, or give --output a new file")
        args.output.parent.mkdir(parents=True, exist_ok=True)
        args.output.write_text(text, encoding="utf-8")
    print(printable(report), f"\nWrote {args.output}. To check it: dgpo train {args.output} --check", sep="\n")
    return 0
