"""Adds the recipes, job scripts and tools to a wheel, for `dgpo init`. The metadata is in pyproject.toml."""

import shutil
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithRecipes(build_py):
    def run(self) -> None:
        super().run()
        if self.editable_mode:
            return
        shipped = Path(self.build_lib, "megatron_dgpo", "shipped")
        shutil.rmtree(shipped, ignore_errors=True)
        for folder in ("examples", "slurm", "tools"):
            shutil.copytree(folder, shipped / folder, ignore=shutil.ignore_patterns("__pycache__", ".*"))


setup(cmdclass={"build_py": BuildWithRecipes})
