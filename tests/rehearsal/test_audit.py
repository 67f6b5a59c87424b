"""`dgpo audit` on the pretended GPU, after a step of a recipe."""

import json
import os
from functools import partial

import pytest
from rehearsal.recipes import RECIPES, shrink, write_inputs
from support import te
from support.marks import repeat
from support.ranks import redirect, run_ranks

from megatron_dgpo.config.loading import load_config, make_config
from megatron_dgpo.runtime.placement import Placement

pytestmark = pytest.mark.device


def _train_and_audit(settings, folder, world):
    from megatron_dgpo.commands.audit.auditing import run_audit
    from megatron_dgpo.commands.audit.preparing import Options, prepare_audit
    from megatron_dgpo.commands.audit.target import find_target
    from megatron_dgpo.training.job import prepare_job
    from megatron_dgpo.training.trainer import train

    os.chdir(folder)
    redirect("log")
    place = Placement(*(world.rank, world.size) * 2)
    train(prepare_job(make_config(settings), place), world)
    world.barrier()
    run_audit(prepare_audit(find_target(folder / "run", None, []), Options(prompts=3), place), world)


@pytest.mark.parametrize(
    ("name", "parallel"),
    [
        repeat("one_node.yaml", {"data": 1}, when=te.on_path()),
        repeat("dgpo_32b_64k.yaml", {"tensor": 1, "data": 1}),
        repeat("lora_1.5b.yaml", {"data": 1}),
        repeat("qwen3_30b_a3b.yaml", {"data": 1}),
    ],
)
def test_a_recipes_run_is_audited(name, parallel, tmp_path):
    recipe = load_config(RECIPES[name])
    settings = shrink(recipe)
    settings["parallel"] |= parallel
    settings["rollout"] |= {"engine": "transformers", "max_staleness": 0}
    settings["train"] |= {"steps": 1, "prompts_per_step": 2, "lr": 2e-3, "warmup_steps": 0}
    settings["algorithm"]["weighting"], settings["data"]["eval"], settings["checkpoint"] = "rank", {}, {}
    write_inputs(recipe, tmp_path)
    status = run_ranks(make_config(settings).parallel.ranks, partial(_train_and_audit, settings, tmp_path))
    assert status == 0, (tmp_path / "log").read_text()
    result = json.loads((tmp_path / "run/audit/step-000001/audit.json").read_text())
    assert 0.5 < result["gradient_cosine"] < 0.999 and result["rounding_share"] < 0.1
    assert result["rules"]["run"] == result["rules"]["rank"] | {"description": "This run's rule"}
