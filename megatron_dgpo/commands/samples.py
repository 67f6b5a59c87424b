"""Print responses of a run as text, with their prompts, answers, rewards and advantages. The run may still be going."""

import argparse
import json
import math
import re
from collections import deque
from pathlib import Path
from typing import Any

from megatron_dgpo.commands.terminal import printable
from megatron_dgpo.errors import DgpoError

_LAST = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="RUN", help="a run's output_dir")
    parser.add_argument(
        "--step", metavar="N|FIRST:LAST", help="only these steps; either end of a range may be left out"
    )
    verdict = parser.add_mutually_exclusive_group()
    verdict.add_argument("--correct", action="store_const", const=True, help="only correct responses")
    verdict.add_argument("--wrong", action="store_const", const=False, dest="correct", help="only wrong responses")
    parser.add_argument("--truncated", action="store_true", help="only responses that met the length limit")
    parser.add_argument("--source", metavar="NAME", help="only this data_source")
    parser.add_argument("--grep", metavar="TEXT", default="", help="only if the prompt or the response holds this text")
    parser.add_argument(
        "--last", type=int, default=_LAST, metavar="N", help=f"of the matches (default: {_LAST}; 0 for all)"
    )
    parser.add_argument("--json", action="store_true", help="print JSON Lines")


def run(args: argparse.Namespace) -> int:
    from megatron_dgpo.checkpoints.stale import SAMPLES
    from megatron_dgpo.runtime.jsonl import read_log

    steps = re.fullmatch(r"(\d*)(?::(\d*))?", args.step or ":")
    if not steps or args.last < 0:
        raise DgpoError("--step takes a step, or a range such as 10:20, and --last a number from 0")
    end = steps[1] if steps[2] is None else steps[2]  # a single step is both ends of its range
    first, last = int(steps[1] or 0), float(end or "inf")
    path = args.folder.expanduser() / SAMPLES
    if not path.exists():
        raise DgpoError(f"{args.folder} has no {SAMPLES}; a run writes it after each step, unless report.samples is 0")
    rows = (line.row() for line in read_log(path) if first <= line.step <= last and math.isfinite(line.step))
    try:
        found = deque((row for row in rows if _matches(row, args)), args.last or None)
        for row in found:
            print(json.dumps(row) if args.json else printable(_as_text(row)))
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise DgpoError(f"a row of {path} is incomplete: {error!r}") from None
    if not found and not args.json:
        print("no sample matches")
    return 0


def _matches(row: dict[str, Any], args: argparse.Namespace) -> bool:
    return (
        args.correct in (None, row["correct"])
        and args.source in (None, row["data_source"])
        and (row["truncated"] or not args.truncated)
        and (args.grep in row["prompt"] or args.grep in row["response"])
    )


def _as_text(row: dict[str, Any]) -> str:
    from megatron_dgpo.commands.report.sample_facts import sample_facts

    answer = f"--- answer: {row['answer']}\n" if row["answer"] else ""
    return f"=== {sample_facts(row)}\n{row['prompt']}\n--- response\n{row['response']}\n{answer}"
