"""Estimate a job's memory, time and GPU-hours, and recommend a layout, from the model's config.json alone."""

import argparse
import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

from megatron_dgpo.commands.train import add_configuration
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.training.planning.devices import DEVICES, H20


class _DeviceMemory:
    """Marks that --gpu-memory was not given, so the memory of --device applies. As text, it shows an H20's memory."""

    def __str__(self) -> str:
        return str(H20.memory_gb)


_DEVICE_MEMORY = _DeviceMemory()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_configuration(parser)
    parser.add_argument("--gpus", type=int, required=True, metavar="N", help="training GPUs, without servers")
    parser.add_argument("--gpus-per-node", type=int, default=8, metavar="N", help="default: 8")
    parser.add_argument("--device", type=str.lower, choices=DEVICES, default="h20", help="the GPU (default: h20)")
    parser.add_argument(
        "--gpu-memory", type=float, default=_DEVICE_MEMORY, metavar="GB", help="default: the device's, 96 for an H20"
    )
    parser.add_argument("--server-gpus", type=int, default=0, metavar="N", help="GPUs for vLLM servers")
    parser.add_argument(
        "--mean-length", type=float, metavar="TOKENS", help="mean response length (default: 40%% of the limit)"
    )
    parser.add_argument("--keep-rate", type=float, metavar="SHARE", help="fraction of groups with unequal rewards")
    parser.add_argument(
        "--run", type=Path, dest="measured", metavar="DIR", help="take the length and keep rate from this run"
    )
    parser.add_argument("--all", action="store_true", help="list every layout, not only the best five")
    parser.add_argument("--json", action="store_true", help="print the figures, in bytes, as JSON")


def run(args: argparse.Namespace) -> int:
    from megatron_dgpo.config.loading import load_config

    device = DEVICES[args.device]
    memory = device.memory_gb if args.gpu_memory is _DEVICE_MEMORY else args.gpu_memory
    if not all(0 < value < math.inf for value in (args.gpus, args.gpus_per_node, memory)):
        raise DgpoError("--gpus, --gpus-per-node and --gpu-memory must be positive")
    if args.server_gpus < 0:
        raise DgpoError("--server-gpus cannot be negative")
    config = load_config(args.config, args.overrides)
    from megatron_dgpo.training.planning.display import show
    from megatron_dgpo.training.planning.layouts import Hardware
    from megatron_dgpo.training.planning.plan import make_plan, stop_margin
    from megatron_dgpo.training.planning.responses import assumed_responses, last_steps

    servers = args.server_gpus if config.rollout.engine_spec.on_servers else 0
    hardware = Hardware(args.gpus, args.gpus_per_node, round(memory * 1e9), servers, device)
    plan = make_plan(config, hardware, assumed_responses(config, args.mean_length, args.keep_rate, args.measured))
    if args.json:
        chosen = {"configured": plan.configured, "recommended": plan.recommended}
        figures: dict[str, Any] = {name: one and asdict(one.layout) for name, one in chosen.items()}
        figures |= {"estimates": [asdict(one) for one in plan.layouts], "problems": plan.problems}
        figures["remedies"] = plan.remedies._asdict() if plan.remedies else None
        if one := plan.configured:
            figures |= {
                "as_configured": asdict(one),
                "seconds": plan.seconds(one),
                "gpu_hours": None if config.train.epochs else plan.gpu_hours(one),
            }
            figures |= {"stop_margin": stop_margin(one), "generation_nodes": plan.best_generation_nodes()}
        print(json.dumps(figures))
    else:
        show(plan, args.all, last_steps(args.measured) if args.measured else ())
    if plan.problems:
        raise DgpoError(plan.problems[0])
    return 0
