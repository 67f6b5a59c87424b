"""Show what training will see in a data file or a configuration: counts, lengths, warnings and the first prompts."""

import argparse
import json
import statistics
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from megatron_dgpo.commands.terminal import printable
from megatron_dgpo.errors import DgpoError

if TYPE_CHECKING:
    from megatron_dgpo.data.prompts import Tokenizer
    from megatron_dgpo.data.subsets import Subset

_EXAMPLES = 5
_LENGTHS = {"characters": "prompt characters", "tokens": "prompt tokens", "conversation_tokens": "conversation tokens"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="FILE", help="a data file, a folder, a quoted glob, a hub id, or CONFIG.yaml")
    parser.add_argument("overrides", nargs="*", default=[], metavar="data.key=value", help="replaces a setting")
    parser.add_argument("--model", metavar="DIR", help="render and count with this model's tokenizer")
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> int:
    from megatron_dgpo.config.loading import load_config, make_config
    from megatron_dgpo.data.prompts import Tokenizer
    from megatron_dgpo.data.subsets import subsets, with_tools

    if stray := [word for word in args.overrides if "=" not in word]:
        raise DgpoError(f"{stray[0]} is not a setting; for several files give their folder, or a glob in quotes")
    is_config = args.source.lower().endswith((".yaml", ".yml"))
    if is_config:
        config = load_config(Path(args.source), args.overrides)
    else:
        config = make_config(
            {"output_dir": "-", "model": {"path": "-"}, "data": {"train": args.source}}, args.overrides
        )
    tokenizer, warnings = None, []
    try:
        if args.model or is_config:
            from megatron_dgpo.models.files.folder import tokenizer_folder

            tokenizer = Tokenizer(tokenizer_folder(args.model or config.model.path), with_tools(config, config.data))
    except DgpoError as error:
        if args.model:
            raise
        warnings.append(f"no tokens are counted, and no chat template is applied: {error}")
    train, held_out = subsets(config)
    shown = train + held_out if is_config else train
    summaries = {one.name: _summarise(one, tokenizer, warnings) for one in shown}
    if args.json:
        print(json.dumps({"sources": summaries} if is_config else summaries["data.train"], indent=1))
    else:
        texts = (f"=== {name}\n{_as_text(one)}" if is_config else _as_text(one) for name, one in summaries.items())
        print(printable("\n\n".join(texts)))
    return 0


def _as_text(summary: dict[str, Any]) -> str:
    lines = [
        f"{path}: prompts in {at['prompt']}, " + (f"answers in {at['answer']}" if at["answer"] else "no answers")
        for path, at in summary["columns"].items()
    ]
    lines.append(f"{summary['rows']} rows, {summary['unique']} distinct problems")
    if summary["unused"]:
        lines.append(f"unused columns: {', '.join(summary['unused'])}")
    for key, title in _LENGTHS.items():
        if key in summary:
            lines.append(f"{title}: " + ", ".join(f"{name} {value}" for name, value in summary[key].items()))
    lines += [f"warning: {warning}" for warning in summary["warnings"]]
    for number, example in enumerate(summary["examples"], 1):
        lines += [f"\n--- example {number}", example["prompt"]]
        lines += example.get("turns") or [f"--- answer: {example['answer']}"]
    return "\n".join(lines)


def _summarise(subset: "Subset", tokenizer: "Tokenizer | None", warnings: list[str]) -> dict[str, Any]:
    found = subset.read()
    problems = found.problems[: subset.source.limit]
    texts = ["\n\n".join(content for _, content in problem.messages) for problem in problems]
    summary: dict[str, Any] = {
        "rows": found.rows,
        "unique": len(set(problems)),
        "conflicts": found.conflicts,
        "columns": {path: {"prompt": prompt, "answer": answer} for path, (prompt, answer) in found.columns.items()},
        "unused": found.unused,
        "characters": _spread(list(map(len, texts))),
        "warnings": [*warnings, *found.warnings],
        "examples": [{"prompt": x, "answer": one.answer} for x, one in zip(texts, problems[:_EXAMPLES], strict=False)],
    }
    if tokenizer is None:
        return summary
    from megatron_dgpo.data.subsets import encode_subset

    tokenizer, limit = tokenizer.with_settings(subset.data), subset.data.max_prompt_tokens
    prompts = encode_subset(subset, found, tokenizer, [*tokenizer.end_ids(), *tokenizer.end_of_turn()])
    summary["tokens"] = _spread([len(prompt.ids) for prompt in prompts])
    summary["warnings"] += tokenizer.ignored(problems)
    if limit and not subset.is_held_out and (over := sum(len(prompt.ids) > limit for prompt in prompts)):
        summary["warnings"].append(f"{over} prompt(s) are over {limit} tokens, and training leaves them out")
    for example, prompt in zip(summary["examples"], prompts, strict=False):
        example["prompt"] = tokenizer.render(prompt.problem, subset.data.chat_template)[0]
        if prompt.reply:
            example["turns"] = _turns(*prompt.reply, tokenizer)
    if subset.needs.replies:
        summary["conversation_tokens"] = _spread([prompt.as_sample().input_length + 1 for prompt in prompts])
    return summary


def _turns(ids: Any, mask: Any, tokenizer: "Tokenizer") -> list[str]:
    """Shows which parts of a conversation SFT trains on."""
    runs = groupby(range(len(ids)), lambda n: mask is None or mask[n])
    return [
        f"--- {'trained' if own else 'read'}\n{tokenizer.decode(ids[list(part)], special=True)}" for own, part in runs
    ]


def _spread(lengths: list[int]) -> dict[str, int]:
    lengths.sort()
    middle, high = statistics.median_low(lengths), lengths[len(lengths) * 99 // 100]
    return {"min": lengths[0], "median": middle, "p99": high, "max": lengths[-1]}
