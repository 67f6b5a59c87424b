"""Measure which tokens decide a run's reward, and how much of each credit rule's weight lands on them."""

import argparse
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from megatron_dgpo.commands.audit.preparing import Audit
    from megatron_dgpo.config.schema import Config
    from megatron_dgpo.runtime.placement import Placement
    from megatron_dgpo.runtime.rank import Work
    from megatron_dgpo.runtime.world import World


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", type=Path, metavar="RUN", help="a run's folder, or a checkpoint or export in it")
    parser.add_argument("overrides", nargs="*", default=[], metavar="dotted.key=value", help="replaces a setting")
    parser.add_argument("--step", type=int, metavar="N", help="audit the policy of this step (default: the newest)")
    parser.add_argument("--budget", type=_count, metavar="TOKENS", help="generate about this many tokens, such as 2e6")
    parser.add_argument("--prompts", type=_count, metavar="N", help="default: 256, or as many as --budget allows")
    parser.add_argument("--rule", action="append", default=[], metavar="FILE.py:NAME", help="audit your own rule too")
    parser.add_argument("--output", type=Path, metavar="DIR", help="default: RUN/audit/step-N")
    parser.add_argument("--json", action="store_true", help="print the results as JSON, and all else to standard error")
    parser.add_argument("--check", action="store_true", help="only check the inputs, and print the cost")


def _count(text: str) -> int:
    try:
        if (count := int(float(text))) >= 1:
            return count
    except (ValueError, OverflowError):
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def run(args: argparse.Namespace) -> int:
    from megatron_dgpo.commands.audit.target import find_target
    from megatron_dgpo.commands.start import start_ranks

    target = cache(partial(find_target, args.source, args.step, args.overrides))

    def checked(place: "Placement | None") -> "Audit":
        from megatron_dgpo.commands.audit.preparing import Options, prepare_audit

        options = Options(args.budget, args.prompts, args.rule, args.output, args.json)
        return prepare_audit(target(), options, place, on_devices=not args.check)

    def prepare(_: "Config", place: "Placement | None") -> tuple["Work", "Config"]:
        audit = checked(place)
        return partial(_audit, audit), audit.job.config

    if args.check:
        print(checked(None).describe_cost())
        return 0
    return start_ranks(lambda: target().config, prepare)


def _audit(audit: "Audit", world: "World") -> None:
    from megatron_dgpo.runtime.heartbeat import HEARTBEAT, IMPORTING_MINUTES

    with HEARTBEAT.phase("importing Megatron", IMPORTING_MINUTES):
        from megatron_dgpo.commands.audit.auditing import run_audit

    run_audit(audit, world)
