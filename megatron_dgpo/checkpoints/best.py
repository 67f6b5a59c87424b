"""Manages best/, and the earlier best policies that a resumed run may have to go back to."""

import shutil
from collections.abc import Collection
from itertools import pairwise
from pathlib import Path
from typing import Any

from megatron_dgpo.checkpoints.publish import steps_in, sync, unused_name
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.jsonl import read_json
from megatron_dgpo.runtime.writing import writing

RECORD = "best.json"


class BestPolicy:
    """Manages best/. An earlier best policy is kept in a hidden folder if it was the best at a remaining checkpoint.

    A run that resumes from a step before that of best/ moves best/ away, and then needs the earlier policy again.
    """

    def __init__(self, output_dir: Path) -> None:
        self.path, self.next = output_dir / "best", output_dir / ".best-next"

    def record(self) -> dict[str, Any]:
        """Returns the content of best/best.json, such as the step and score. It is empty if there is no such file."""
        if not (path := self.path / RECORD).exists():
            return {}
        record = read_json(path)
        kinds: dict[str, Any] = {"step": int, "metric": str, "score": int | float}
        if wrong := [key for key, kind in kinds.items() if not isinstance(record.get(key), kind)]:
            raise DgpoError(f"{path} has no valid {wrong[0]}; restore the file, or move {self.path} away")
        return record

    def beaten(self) -> dict[int, Path]:
        return steps_in(self.path.parent, ".best-step-")

    def promote(self) -> None:
        """Renames best/ to a hidden name, then `next` to best/. After a kill in between, `restore` undoes the first."""
        with writing(self.path):
            if self.path.exists():
                old = self.path.with_name(f".best-step-{self.record()['step']:06}")
                shutil.rmtree(old, ignore_errors=True)
                self.path.rename(old)
            self.next.rename(self.path)
            sync(self.path.parent)

    def prune(self, checkpoint_steps: Collection[int]) -> None:
        with writing(self.path):
            beaten = self.beaten()
            for step, beaten_at in pairwise([*beaten, self.record().get("step", 0)]):
                if not any(step <= saved < beaten_at for saved in checkpoint_steps):
                    self._delete(beaten[step])

    def restore(self) -> int | None:
        """If best/ is missing, this moves the most recent earlier best policy there, and returns its step."""
        if self.path.exists() or not (beaten := self.beaten()):
            return None
        with writing(self.path):
            beaten[max(beaten)].rename(self.path)
        return max(beaten)

    def retire(self) -> str:
        """Renames best/ to best-earlier-N, deletes the earlier best policies, and returns a message for the user.

        Call it when later scores cannot be compared with the scores of these policies.
        """
        with writing(self.path):
            for path in self.beaten().values():
                self._delete(path)
            aside = self.path.rename(unused_name(self.path.with_name("best-earlier")))
        return f"the best policy so far was chosen by another measure, so it has been moved to {aside}"

    def _delete(self, path: Path) -> None:
        """Deletes a folder. It renames the folder first, so that `restore` never finds a half-deleted policy."""
        pruned = self.path.with_name(".best.pruned")
        shutil.rmtree(pruned, ignore_errors=True)
        shutil.rmtree(path.rename(pruned))
