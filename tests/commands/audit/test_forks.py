"""The audit finds the four forks of benchmarks/forks.py among forty free choices of the same entropy."""

import runpy

import numpy as np
import pytest
from commands.audit.test_audit import audit
from support import ROOT
from support.ranks import rows
from support.runs import train

from megatron_dgpo.commands.audit.influence import Branches, Continuations, Span

FORKS = ROOT / "benchmarks/forks.py"


@pytest.mark.long
def test_the_influence_lies_on_the_forks(tmp_path, record_property):
    forks = runpy.run_path(str(FORKS))
    forks["write_model"](tmp_path / "model"), forks["write_problems"](tmp_path / "problems.jsonl", 0)
    settings = {
        "output_dir": str(tmp_path / "run"),
        "model": {"path": str(tmp_path / "model"), "dtype": "float32"},
        "data": {"train": str(tmp_path / "problems.jsonl")},
        "reward": {"function": f"{FORKS}:reward", "workers": 1},
        "rollout": {"group_size": 8, "max_response_tokens": 66, "max_sequences": 1024},
        "train": {"steps": 12, "prompts_per_step": 8, "prompts_per_update": 4, "lr": 1e-3},
    }
    assert train(settings) == 0
    result, _ = audit(tmp_path / "run", prompts=96, rules=[rule := f"{FORKS}:knowing_the_forks"])
    saved, influence = rows(tmp_path / "run/audit/step-000012/samples.jsonl"), np.zeros(66)
    for group in (row for row in saved if row["kind"] == "group"):
        own = [Branches(*row["branches"]) for row in saved if row["prompt"] == group["prompt"] and row is not group]
        continuations = Continuations(own, len(group["responses"][0]), group["rewards"][0])
        for span in map(Span._make, group["spans"]):
            influence[span.start] += continuations.influence(span)
    record_property("rules", result["rules"])
    assert sorted(influence.argsort()[-4:]) == [15, 31, 47, 63]
    assert result["rules"][rule]["low"] > 8 and result["rules"][rule]["high"] > 15  # the exact lift is 65 / 4
    assert result["rules"]["run"]["high"] < 1.1
