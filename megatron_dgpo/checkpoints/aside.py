"""Moves the results that no longer belong to a run into a new folder, earlier-N. It deletes none of them."""

import re
import shutil
from collections.abc import Iterable
from itertools import groupby
from pathlib import Path

from megatron_dgpo.checkpoints.publish import sync, unused_name
from megatron_dgpo.runtime.writing import writing


class Aside:
    """Creates earlier-N and moves results into it. They keep their relative paths for `dgpo report` and `dgpo eval`."""

    def __init__(self, output_dir: Path, reason: str) -> None:
        self.output_dir, self.folder, self.reason = output_dir, unused_name(output_dir / "earlier"), reason
        with writing(self.folder):
            self.folder.mkdir()
            (self.folder / "reason.txt").write_text(f"These results were set aside because {reason}.\n", "utf-8")

    def move(self, path: Path) -> None:
        with writing(path):
            shutil.move(path, self._place(path))  # exports/ may be a link to another disk

    def copy(self, path: Path, start: int = 0) -> None:
        """Copies a file from the byte `start` on. The copy is on the disk before the caller changes the file."""
        with writing(self.folder):
            with path.open("rb") as source, self._place(path).open("wb") as target:
                source.seek(start)
                shutil.copyfileobj(source, target)
            sync(self._place(path))

    def message(self, names: Iterable[str]) -> str:
        return f"warning: {self.reason}, so these results have been moved to {self.folder}: {listing(names)}"

    def _place(self, path: Path) -> Path:
        place = self.folder / path.relative_to(self.output_dir)
        place.parent.mkdir(parents=True, exist_ok=True)
        return place


def listing(names: Iterable[str]) -> str:
    """Joins the names with commas, and shortens a series such as exports/step-N to "FIRST to LAST"."""
    series = (list(some) for _, some in groupby(names, lambda name: re.sub(r"step-\d+$", "", name)))
    return ", ".join(f"{some[0]} to {some[-1]}" if len(some) > 1 else some[0] for some in series)
