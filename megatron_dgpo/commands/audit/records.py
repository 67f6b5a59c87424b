"""Saves what an audit has sampled as soon as it exists, so that the same command goes on after a stop."""

import json
import math
from collections import defaultdict
from pathlib import Path

import msgspec
import numpy as np

from megatron_dgpo.commands.audit.influence import CONTINUATIONS, Branches, Span, cuts_for
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.jsonl import append_jsonl, cut_log, read_json, read_log, replace_text, spoiled
from megatron_dgpo.samples import Group, Sample, Score, TokenIds

_SAMPLES, _ORIGIN = "samples.jsonl", "origin.json"


class _Row(msgspec.Struct, tag_field="kind"):
    step: int
    prompt: int
    tokens: int
    """This many tokens were generated for the row."""


class GroupRow(_Row, tag="group"):
    """Holds the responses to a prompt. The first is the one that is audited, and the others give it an advantage."""

    responses: list[list[int]]
    rewards: list[float | None]
    """These include any length penalty. A response that the reward declined has None."""
    spans: list[Span]

    @property
    def cuts(self) -> list[int]:
        return cuts_for(self.spans, len(self.responses[0]))

    def samples(self, prompt_ids: TokenIds) -> Group:
        scores = (Score(math.nan if reward is None else reward) for reward in self.rewards)
        return [
            Sample(prompt_ids, np.array(ids, np.int32), one) for ids, one in zip(self.responses, scores, strict=True)
        ]


class BranchRow(_Row, tag="branches"):
    branches: Branches


def check_origin(folder: Path, origin: dict[str, str]) -> None:
    """Refuses a folder whose samples came from other weights, problems, rewards or sampling settings."""
    saved = read_json(folder / _ORIGIN) if (folder / _SAMPLES).exists() else origin
    if changed := [name for name in origin if saved.get(name) != origin[name]]:
        raise DgpoError(f"{folder} holds an audit with other {' and '.join(changed)}; give --output a new folder")


class Records:
    def __init__(self, folder: Path, origin: dict[str, str]) -> None:
        self.path, self.groups = folder / _SAMPLES, dict[int, GroupRow]()
        self.branches: dict[int, dict[int, BranchRow]] = defaultdict(dict)
        replace_text(folder / _ORIGIN, [json.dumps(origin, indent=1), "\n"])
        unfinished = None
        for line in read_log(self.path):
            if line.step == math.inf:
                unfinished = line.offset
                continue
            try:
                self._keep(msgspec.json.decode(line.text, type=GroupRow | BranchRow))
            except msgspec.ValidationError:
                raise spoiled(line.place, "not a sample of an audit") from None
        cut_log(self.path, unfinished)

    def add(self, row: GroupRow | BranchRow) -> None:
        fields = msgspec.to_builtins(row)
        append_jsonl(self.path, [{"step": fields.pop("step")} | fields])
        self._keep(row)

    def _keep(self, row: GroupRow | BranchRow) -> None:
        if isinstance(row, GroupRow):
            self.groups[row.prompt] = row
        else:
            self.branches[row.prompt][row.branches.cut] = row

    def missing_cuts(self, prompt: int) -> list[int]:
        return [cut for cut in self.groups[prompt].cuts if cut not in self.branches[prompt]]

    def tokens(self, prompt: int) -> int:
        """Counts the tokens generated for a prompt, and adds an estimate for the continuations not yet sampled."""
        group = self.groups[prompt]
        expected = sum(CONTINUATIONS * (len(group.responses[0]) - cut) for cut in self.missing_cuts(prompt))
        return group.tokens + expected + sum(row.tokens for row in self.branches[prompt].values())
