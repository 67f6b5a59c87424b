import os
import re

import pytest
from support import ROOT

from megatron_dgpo.cli import main
from megatron_dgpo.commands.init.recipes import recipes
from megatron_dgpo.config.loading import load_config


@pytest.mark.parametrize("name", recipes())
def test_a_recipe_is_whole_in_its_new_folder(tmp_path, capsys, name):
    assert main(["init", name, str(tmp_path)]) == 0
    script = tmp_path / f"slurm/{name.replace('/', '_')}.sh"
    (path,) = re.findall(r"\$root/(examples/.*\.yaml)", script.read_text())
    config = load_config(tmp_path / path)
    assert config == load_config(recipes()[name].path) and os.access(script, os.X_OK)
    named = [
        *re.findall(r"python (\S+)", capsys.readouterr().out),
        *config.rollout.tools,
        *(x.function for x in config.reward.functions),
    ]
    assert all((tmp_path / one.partition(":")[0]).is_file() for one in [*named, "slurm/launch.sh"])


def test_scripts_are_the_checkouts_own_and_an_edited_file_is_never_replaced(tmp_path, capsys):
    for name in ("dgpo_32b", "qwen3_30b_a3b"):
        assert main(["init", name, str(tmp_path)]) == 0
    assert (tmp_path / "slurm/dgpo_32b.sh").read_text() == (ROOT / "slurm/dgpo_32b.sh").read_text()
    assert "#SBATCH --nodes=8\n" in (tmp_path / "slurm/qwen3_30b_a3b.sh").read_text()
    (tmp_path / "examples/dgpo_32b.yaml").write_text("mine")
    assert main(["init", "dgpo_7b", str(tmp_path)]) == 1 and "nothing was written" in capsys.readouterr().err
    assert not (tmp_path / "examples/dgpo_7b.yaml").exists()
    assert main(["init", "dgpo32b", str(tmp_path)]) == 1 and "did you mean dgpo_32b" in capsys.readouterr().err
    assert main(["init"]) == 0 and "\ndgpo_32b " in capsys.readouterr().out
