"""Write one self-contained HTML page with the results, curves, times and token heat maps of one run or several."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN", help="the folder of a run or of an evaluation")
    parser.add_argument("--output", type=Path, default=Path("report.html"), metavar="FILE", help="default: report.html")


def run(args: argparse.Namespace) -> int:
    from megatron_dgpo.commands.report.page import write_report

    write_report(args.runs, args.output)
    print(f"wrote {args.output}")
    return 0
