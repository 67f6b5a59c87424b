"""Check this machine or a launcher's ranks: versions, limits, speeds, memory, gradients, weight sync and saving."""

import argparse
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from megatron_dgpo.runtime.heartbeat import HEARTBEAT, IMPORTING_MINUTES

if TYPE_CHECKING:
    from megatron_dgpo.commands.doctor.miniature import Miniature
    from megatron_dgpo.config.schema import Config
    from megatron_dgpo.runtime.placement import Placement
    from megatron_dgpo.runtime.rank import Work
    from megatron_dgpo.runtime.world import World


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, nargs="?", metavar="CONFIG.yaml", help="the run to imitate")
    parser.add_argument("overrides", nargs="*", default=[], metavar="dotted.key=value", help="replaces a setting")


def run(args: argparse.Namespace) -> int:
    from megatron_dgpo.commands.start import start_ranks
    from megatron_dgpo.config.loading import load_config

    def prepare(config: "Config | None", place: "Placement | None") -> tuple["Work", "Config"]:
        from megatron_dgpo.commands.doctor.miniature import shrink

        miniature = shrink(config, place)
        return partial(_examine, miniature), miniature.config

    return start_ranks(lambda: load_config(args.config, args.overrides) if args.config else None, prepare)


def _examine(miniature: "Miniature", world: "World") -> None:
    with HEARTBEAT.phase("importing Megatron", IMPORTING_MINUTES):
        from megatron_dgpo.commands.doctor.examination import examine

    examine(miniature, world)
