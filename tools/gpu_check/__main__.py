"""Run our GPU tests or benchmarks on this machine, within a time limit and with no network.

The output of the checks is added to OUT/PART.log as it comes, and OUT/PART.md has the table so far.
The exit status is 1 if a check fails or runs out of time.
"""

import argparse
import asyncio
import math
import signal
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from gpu_check import PACKAGES, SetupError
from gpu_check.checks import PARTS, Check
from gpu_check.machine import check_imports, cores, environment, find_machine
from gpu_check.results import Results
from gpu_check.running import Runner
from gpu_check.wheels import install_missing

_GPU_MINUTES, _CPU_MINUTES = 8, 30


def _list_checks() -> str:
    lines = []
    for part, checks in PARTS.items():
        lines.append(f"checks of {part}:")
        for check in checks:
            lines.append(f"  {check.name:<20} {check.about}" + ("" if check.by_default else " (only if named)"))
    return "\n".join(lines)


def _parse() -> tuple[argparse.Namespace, list[Check]]:
    parser = argparse.ArgumentParser(
        "tools/check_gpu.sh",
        description=__doc__,
        epilog=_list_checks(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("out", type=Path, metavar="OUT", help="the folder for the log and the table")
    parser.add_argument("names", nargs="*", default=[], metavar="CHECK", help="run only these")
    parser.add_argument("--cpu", action="store_true", help="run the same steps on CPUs, at tiny sizes")
    limits = f"the part's time limit (default: {_GPU_MINUTES}, or {_CPU_MINUTES} with --cpu)"
    parser.add_argument("--minutes", type=float, help=limits)
    parser.add_argument("--jobs", type=int, help="checks of `tests` at once (default: half of the cores, from 2 to 8)")
    args = parser.parse_intermixed_args()
    known = {check.name: check for check in PARTS[args.part]}
    if unknown := [name for name in args.names if name not in known]:
        parser.error(f"{args.part} has no check {', '.join(unknown)}; it has {', '.join(known)}")
    if str(args.out) in known:
        parser.error(f"{args.out} is a check; name the output folder before it")
    if args.minutes is None:
        args.minutes = _CPU_MINUTES if args.cpu else _GPU_MINUTES
    if args.jobs is None:
        args.jobs = min(8, max(2, cores() // 2))
    if not 0 < args.minutes < math.inf or args.jobs < 1:
        parser.error("--minutes and --jobs must be positive")
    if args.names:
        return args, [known[name] for name in dict.fromkeys(args.names)]
    return args, [check for check in known.values() if check.by_default]


async def _run_until_stopped(runner: Runner, checks: list[Check], jobs: int) -> None:
    running = asyncio.create_task(runner.run_all(checks, jobs))
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(stop, running.cancel)
    with suppress(asyncio.CancelledError):
        await running


def main() -> int:
    started, (args, checks) = time.monotonic(), _parse()
    machine = find_machine(args.cpu)
    results = Results(args.out, args.part, checks, f"{args.part} on {machine}, at {time.strftime('%Y-%m-%d %H:%M')}")
    print(f"{results.title}; the log is {results.log_path}", flush=True)
    with tempfile.TemporaryDirectory(prefix="gpu-", ignore_cleanup_errors=True) as folder:
        scratch = Path(folder)
        if installed := install_missing(scratch / PACKAGES, with_peers=args.part == "speed"):
            results.log(args.part, f"taken from the wheels: {' '.join(installed)}")
        variables = environment(machine, args.part, scratch)
        check_imports(args.part, variables)
        runner = Runner(results, variables, scratch, args.cpu, 60 * args.minutes, started)
        asyncio.run(_run_until_stopped(runner, checks, args.jobs))
    print(f"\n{results.summary().rstrip()} in {time.monotonic() - started:.0f} s")
    return 0 if results.all_passed else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (SetupError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
