#!/usr/bin/env python3
"""Write the recipes' data: DAPO-Math-17k, AIME 2024 and AIME 2025, each problem once and in DAPO's template."""

import argparse
import signal
import sys
from pathlib import Path

if __name__ == "__main__":  # Ctrl-C then ends even the imports without a traceback
    signal.signal(signal.SIGINT, signal.SIG_DFL)

from megatron_dgpo.config.data import DataConfig
from megatron_dgpo.data.problems import read_problems
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.jsonl import append_jsonl

SOURCES = {
    "dapo-math-17k": "BytedTsinghua-SIA/DAPO-Math-17k",
    "aime24": "BytedTsinghua-SIA/AIME-2024",
    "aime25": "math-ai/aime25",
}


def prepare(source: str, target: Path) -> None:
    if target.exists():
        print(f"{target} exists and is left as it is")
        return
    found = read_problems([Path(source)], DataConfig(prompt_template="dapo"), held_out=target.stem.startswith("aime"))
    partial = target.with_suffix(".partial")
    partial.parent.mkdir(parents=True, exist_ok=True)
    partial.unlink(missing_ok=True)
    append_jsonl(
        partial,
        (
            {"prompt": [{"role": r, "content": c} for r, c in one.messages], "answer": one.answer}
            for one in found.problems
        ),
    )
    partial.rename(target)
    print(f"{target}: {len(found.problems)} problems from the {found.rows} rows of {source}")
    for warning in found.warnings:
        print(f"warning: {warning}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, source in SOURCES.items():
        parser.add_argument(f"--{name}", dest=name, default=source, metavar="FILE_OR_HUB_ID", help=f"default: {source}")
    parser.add_argument("--output", type=Path, default=Path("data"), metavar="DIR", help="default: data")
    args = parser.parse_args()
    try:
        for name in SOURCES:
            prepare(vars(args)[name], args.output / f"{name}.jsonl")
    except (DgpoError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
