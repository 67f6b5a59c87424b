"""Print the settings that a configuration resolves to, with every default. Reads no model and no data."""

import argparse
import json
from functools import reduce
from operator import getitem

from megatron_dgpo.commands.train import add_configuration
from megatron_dgpo.errors import DgpoError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_configuration(parser)
    parser.add_argument(
        "--get", action="append", metavar="KEY", help="print only this value, on one line; may be given several times"
    )


def run(args: argparse.Namespace) -> int:
    from megatron_dgpo.config.loading import dump_config, load_config, suggestion

    config = load_config(args.config, args.overrides)
    if not args.get:
        print(dump_config(config), end="")
        return 0
    settings, lines = config.model_dump(mode="json"), []
    for key in args.get:
        try:
            value = reduce(getitem, key.split("."), settings)
        except (KeyError, TypeError):
            raise DgpoError(f"unknown setting {key}; {suggestion(key)}") from None
        # Text is printed unquoted for scripts, unless a line break in it would shift the values that follow.
        lines.append(value if isinstance(value, str) and "\n" not in value else json.dumps(value, ensure_ascii=False))
    print(*lines, sep="\n")
    return 0
