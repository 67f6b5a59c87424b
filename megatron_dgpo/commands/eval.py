"""Compute Avg@k, Cons@k and Pass@k on data.eval, for the newest policy in output_dir or else for model.path."""

import argparse
import itertools
import json
import re
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from megatron_dgpo.errors import DgpoError

if TYPE_CHECKING:
    from megatron_dgpo.config.schema import Config
    from megatron_dgpo.runtime.placement import Placement
    from megatron_dgpo.runtime.rank import Work


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", nargs="?", metavar="CONFIG.yaml|RUN", help="not needed with --model and --data")
    parser.add_argument("overrides", nargs="*", default=[], metavar="dotted.key=value", help="replaces a setting")
    parser.add_argument(
        "--data", action="append", default=[], metavar="FILE", help="an evaluation set, named like its file"
    )
    parser.add_argument("--model", metavar="SOURCE", help="a model folder, a hub id, a checkpoint or a run's folder")
    parser.add_argument("--output", type=Path, metavar="DIR", help="default: a folder in OUTPUT_DIR/eval")
    parser.add_argument(
        "--rescore", type=Path, metavar="DIR", help="grade the generations there again, by their saved answers"
    )


def run(args: argparse.Namespace) -> int:
    from megatron_dgpo.commands.start import start_ranks

    if args.config and "=" in args.config and not Path(args.config).exists():
        args.config, args.overrides = None, [args.config, *args.overrides]
    if args.rescore:
        if args.model or args.output:
            raise DgpoError("--rescore grades a folder in place, so it takes neither --model nor --output")
        return _rescore(_configuration(args), args.rescore)

    def prepare(config: "Config", place: "Placement | None") -> tuple["Work", "Config"]:
        from megatron_dgpo.training.evaluation.standalone import prepare_evaluation

        def is_typed(section: str) -> bool:
            return any(re.match(rf"{section}(\.path=|=.*\bpath\b)", override) for override in args.overrides)

        # A model.path or lora.path on the command line selects that model, even if output_dir holds a run.
        source = args.model or (config.model.path if is_typed("model") or is_typed("lora") else None)
        evaluation = prepare_evaluation(config, place, source, args.output, adapted=is_typed("lora"))
        return evaluation, evaluation.config

    return start_ranks(lambda: _configuration(args), prepare)


def _configuration(args: argparse.Namespace) -> "Config":
    from megatron_dgpo.config.loading import load_config, make_config

    sets = {re.sub(r"^\W+|[^\w.+ -]", "", Path(path).name.partition(".")[0]) or "data": path for path in args.data}
    if len(sets) < len(args.data):
        raise DgpoError("two files of --data have one name; give each its own, as in data.eval.NAME=FILE")
    overrides = [f"data.eval={json.dumps(sets, ensure_ascii=False)}"] if sets else []
    overrides += args.overrides
    if args.config and Path(args.config).is_dir():
        return load_config(
            Path(args.config, "resolved_config.yaml"),
            [f"output_dir={json.dumps(args.config, ensure_ascii=False)}", *overrides],
        )
    if args.config:
        return load_config(Path(args.config), overrides)
    if not (args.model or args.rescore or any(override.startswith("model") for override in overrides)):
        raise DgpoError("give a configuration, a run's folder, or --model SOURCE with --data FILE")
    # A configuration needs a model and some data, but neither placeholder is read.
    return make_config({"output_dir": "runs", "model": {"path": args.model or "-"}, "data": {"train": "-"}}, overrides)


def _rescore(config: "Config", folder: Path) -> int:
    from megatron_dgpo.checkpoints.lock import claimed
    from megatron_dgpo.environments.loading import reward_settings
    from megatron_dgpo.rewards.scoring import Scorers
    from megatron_dgpo.runtime.jsonl import read_json
    from megatron_dgpo.training.evaluation import generations
    from megatron_dgpo.training.evaluation.grading import grade
    from megatron_dgpo.training.evaluation.table import score_table

    finished = generations.read_scores(folder)
    if not finished:
        raise DgpoError(f"{folder} holds no finished evaluation")
    rewards = {f"data.eval.{name}": reward_settings(config, config.data.eval.get(name)) for name in finished}
    stop_texts = config.rollout.stop  # for rows that do not name their own
    if (settings := folder / generations.SETTINGS).exists():
        stop_texts = read_json(settings).get("rollout", {}).get("stop", [])
    with claimed(folder), closing(Scorers(rewards)) as scorers:
        print(*dict.fromkeys(one.reward.correctness.describe() for one in scorers.by_source.values()), sep="\n")
        rows = generations.read_generations(folder)
        wanted = [
            (name, problem, sample)
            for name, old in finished.items()
            for problem, sample in itertools.product(range(int(old["problems"])), range(int(old["samples"])))
        ]
        if absent := [key for key in wanted if key not in rows]:
            raise DgpoError(f"{folder} has lost {len(absent)} generation(s) of {absent[0][0]}")
        for row in rows.values():
            row.setdefault("stop", stop_texts)
        scores = grade((rows[key] for key in wanted), scorers.of_benchmark)
        generations.write_generations(folder, rows)
        generations.write_json(folder / generations.SCORES, scores)
    print(score_table(scores))
    return 0
