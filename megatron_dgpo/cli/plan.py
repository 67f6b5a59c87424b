"""Estimate memory, pipeline bubble and traffic for every valid layout, from the model's config.json alone."""

import argparse
import json
import math
from dataclasses import asdict

from megatron_dgpo.cli.train import add_configuration
from megatron_dgpo.errors import DgpoError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_configuration(parser)
    parser.add_argument("--gpus", type=int, required=True, metavar="N", help="for training; servers' are extra")
    parser.add_argument("--gpus-per-node", type=int, default=8, metavar="N", help="default: 8")
    parser.add_argument("--gpu-memory", type=float, default=96, metavar="GB", help="default: 96")
    parser.add_argument("--json", action="store_true", help="print the figures, in bytes, as JSON")


def run(args: argparse.Namespace) -> int:
    from megatron_dgpo.config.loading import load_config

    if not all(0 < value < math.inf for value in (args.gpus, args.gpus_per_node, args.gpu_memory)):
        raise DgpoError("--gpus, --gpus-per-node and --gpu-memory must be positive")
    config = load_config(args.config, args.overrides)
    from megatron_dgpo.planning.layouts import Hardware
    from megatron_dgpo.planning.plan import make_plan, show

    plan = make_plan(config, Hardware(args.gpus, args.gpus_per_node, round(args.gpu_memory * 1e9)))
    if args.json:
        chosen = {"configured": plan.configured, "recommended": plan.recommended}
        layouts = {"estimates": [asdict(one) for one in plan.layouts], "problems": plan.problems}
        print(json.dumps({name: one and asdict(one.layout) for name, one in chosen.items()} | layouts))
    else:
        show(plan)
    if plan.problems:
        raise DgpoError(plan.problems[0])
    return 0
