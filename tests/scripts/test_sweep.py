"""Which run each task of slurm/sweep.sh gets. The launcher only prints here; tests/slurm runs the real one."""

import os
import subprocess

import pytest
from support import ROOT

SCRIPT = ROOT / "slurm/sweep.sh"
LAUNCHER = 'set -u; say() { echo "$*"; }; fail() { echo "error: $*"; exit 1; }; train() { echo "${*:2}"; exit; }'


@pytest.fixture
def sweep(tmp_path):
    (tmp_path / "slurm").mkdir()
    (tmp_path / "slurm/launch.sh").write_text(LAUNCHER)

    def run(*overrides, **variables):
        environment = {"PATH": os.environ["PATH"], "DGPO_ROOT": str(tmp_path), "DGPO_SWEEP_DIR": "r"} | variables
        command = ["bash", SCRIPT, "x/a.yaml", "b.yml", *overrides]
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=False).stdout.splitlines()

    return run


def test_each_task_gets_a_recipe_a_seed_and_a_folder(sweep):
    assert sweep("seed=3")[:2] == ["x/a.yaml seed=3 output_dir=r/a", "b.yml seed=3 output_dir=r/b"]
    *runs, needed = sweep("k=v", DGPO_SEEDS="0, 17")
    assert runs == [
        f"{recipe} k=v seed={seed} output_dir=r/{name}-seed{seed}"
        for seed in (0, 17)
        for recipe, name in (("x/a.yaml", "a"), ("b.yml", "b"))
    ]
    assert needed == "these 2 recipes with 2 seeds need sbatch --array=0-3"
    job = {"DGPO_SEEDS": "0 17", "SLURM_JOB_ID": "9"}
    assert [sweep("k=v", **job, SLURM_ARRAY_TASK_ID=str(task))[0] for task in range(5)] == [*runs, f"error: {needed}"]
    assert sweep(**job) == [f"error: {needed}"]
    assert "only a part" in sweep(**job, SLURM_ARRAY_TASK_ID="0", SLURM_ARRAY_TASK_COUNT="2")[0]


def test_bad_seeds_are_refused(sweep):
    for seeds, message in {"0-2": "whole", "01": "whole", " ": "whole", "1 *": "whole", "1 2 1": "1 twice"}.items():
        (line,) = sweep(DGPO_SEEDS=seeds)
        assert line.startswith("error: DGPO_SEEDS") and message in line
    assert "leave out the override" in sweep("seed=1", DGPO_SEEDS="1 2")[0]
