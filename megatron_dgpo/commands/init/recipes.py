"""Copies a recipe with the files that it needs. They keep the relative paths that they have in the checkout."""

import difflib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from megatron_dgpo.config.bounded_yaml import YamlReader
from megatron_dgpo.config.loading import load_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.writing import writing

_PACKAGE = Path(__file__).resolve().parents[2]
# setup.py copies the checkout's examples/, slurm/ and tools/ into a wheel. An editable install uses the checkout's.
ROOT = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent
_SCRIPTS = ("launch", "allocation", "server", "eval", "audit", "sweep")
_TOOLS = ("prepare_data", "hf_to_megatron", "megatron_to_hf")
_PAPERS_DATA = "data/dapo-math-17k.jsonl"


@dataclass(frozen=True)
class Recipe:
    name: str
    path: Path

    @property
    def summary(self) -> str:
        return self.path.read_text().partition("\n")[0].removeprefix("# ").partition(". ")[0].removesuffix(".")

    @property
    def script(self) -> str:
        return f"slurm/{self.name.replace('/', '_')}.sh"

    def write(self, folder: Path) -> None:
        """Writes the recipe's files into `folder`. If one exists with other content, it raises and writes nothing."""
        files = {str(path.relative_to(ROOT)): path.read_text() for path in self._sources()}
        files[self.script] = self._job_script()
        with writing(folder):
            for name, text in files.items():
                if (folder / name).exists() and (folder / name).read_bytes() != text.encode():
                    raise DgpoError(
                        f"{folder / name} exists with other content, so nothing was written; choose another folder"
                    )
            for name, text in files.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_text(text)
                if text.startswith("#!"):
                    mode = (folder / name).stat().st_mode
                    (folder / name).chmod(mode | (mode & 0o444) >> 2)  # whoever may read it may also run it

    def next_steps(self) -> Iterator[str]:
        config, own = load_config(self.path), self.path.relative_to(ROOT)
        if (prepare := self.path.with_name("prepare.py")).exists():
            yield from re.findall(r"(?m)^    ((?:python|dgpo) .*)", prepare.read_text().split('"""')[1])
            return
        if config.model.path.startswith("models/"):
            yield f"python tools/hf_to_megatron.py Qwen/{config.model.path.removeprefix('models/')} {config.model.path}"
        for path in (str(source.path) for source in config.data.train):
            if path.startswith("data/"):
                yield "python tools/prepare_data.py" if path == _PAPERS_DATA else f"# put your data in {path}"
        if config.model.reference_path:
            yield f"# the teacher must be in {config.model.reference_path}"
        yield f"{self.script}          # checks the inputs and prints the plan"
        yield f"sbatch {self.script}   # or, without Slurm: dgpo train {own}"

    def _lineage(self) -> list[Path]:
        """Returns the recipe's file, followed by those that it extends."""
        paths = [self.path]
        while base := YamlReader().read(paths[-1]).get("extends"):
            paths.append((paths[-1].parent / base).resolve())
        return paths

    def _sources(self) -> Iterator[Path]:
        yield from (ROOT / f"slurm/{name}.sh" for name in _SCRIPTS)
        yield from (ROOT / f"tools/{name}.py" for name in _TOOLS)
        for path in self._lineage():
            yield path
            yield from (ROOT / name for name in re.findall(r"examples/[\w/]+\.py", path.read_text()))
        if self.path.with_name("prepare.py").exists():
            yield from (path for path in self.path.parent.iterdir() if path.is_file())

    def _job_script(self) -> str:
        """Returns the recipe's Slurm script. If it has none, this adapts the script of a related recipe."""
        if (ROOT / self.script).exists():
            return (ROOT / self.script).read_text()
        header = re.search(r"sbatch (.*?)(slurm/\w+\.sh)", self.path.read_text())
        scripts = [ROOT / header[2]] if header else [ROOT / f"slurm/{path.stem}.sh" for path in self._lineage()]
        text = next((path for path in scripts if path.exists()), ROOT / "slurm/one_node.sh").read_text()
        options = dict(re.findall(r"--([\w-]+)=(\S+)", header[1] if header else ""))
        if "nodes" in options:
            text = re.sub(r"(?m)^train \d+", f"train {options['nodes']}", text)
        if self.path.with_name("prepare.py").exists() or "one GPU" in self.summary or self.name == "countdown":
            options["gres"] = f"gpu:{load_config(self.path).parallel.ranks}"
        for option, value in (options | {"job-name": f"dgpo-{Path(self.script).stem}"}).items():
            text = re.sub(rf"(?m)^(#SBATCH --{option}=).*", rf"\g<1>{value}", text)
        text = re.sub(
            r"\n# .*", f"\n# The recipe {self.name}:  sbatch {self.script} [dotted.key=value ...]", text, count=1
        )
        return re.sub(r"\$root/examples/\w+\.yaml", f"$root/{self.path.relative_to(ROOT)}", text)


def recipes() -> dict[str, Recipe]:
    """Returns the recipes by name. Each is named like its file, or like its folder if the file is config.yaml."""
    paths = sorted((ROOT / "examples").rglob("*.yaml"), key=lambda path: ("paper" in path.parts[-2:], path))
    names = (
        path.relative_to(ROOT / "examples").as_posix().removesuffix(".yaml").removesuffix("/config") for path in paths
    )
    return {name: Recipe(name, path) for name, path in zip(names, paths, strict=True)}


def find_recipe(name: str) -> Recipe:
    found, name = recipes(), name.removeprefix("examples/").removesuffix(".yaml")
    if recipe := found.get(name) or found.get(f"paper/{name}"):
        return recipe
    close = "".join(f" (did you mean {one}?)" for one in difflib.get_close_matches(name, found, 1, 0.8))
    raise DgpoError(f"there is no recipe {name}{close}; `dgpo init` alone lists them")
