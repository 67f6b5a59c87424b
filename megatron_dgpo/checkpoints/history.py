"""Records in settings.jsonl which settings and inputs held for which steps of a run."""

import json
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

import msgspec

from megatron_dgpo.checkpoints.store import Checkpoint
from megatron_dgpo.config.loading import dotted_settings
from megatron_dgpo.config.reward import BUILT_IN, RewardConfig
from megatron_dgpo.runtime.jsonl import read_log, replace_text, spoiled

HISTORY = "settings.jsonl"
_WORKER_SETTINGS = "workers|concurrency|memory_megabytes|max_failure_rate"
# These decide where and how fast a run goes, and what it records, but not what it learns.
_ONLY_OPERATIONAL = re.compile(
    r"output_dir|(parallel|report|checkpoint|eval|data\.eval|rollout\.server)\b.*|model\.(layer_spec|max_positions)"
    r"|train\.(steps|time_budget_minutes|recompute|max_tokens_per_microbatch|max_skipped_updates|share_prompts)"
    r"|rollout\.(record|max_sequences|max_logprob_gap|vllm\.(tensor|memory_fraction))"
    rf"|(reward|rollout\.calls)\.({_WORKER_SETTINGS})"
)
# These decide what an evaluation's score means. So do its problems, which are compared by their content.
_MEASURE = re.compile(
    r"eval\.(samples|temperature|top_p|top_k|max_response_tokens)|data\.(answer_list|choice_answer)"
    rf"|reward\.(?!overlong_buffer|on_failure|timeout_seconds|{_WORKER_SETTINGS}).*"
    r"|rollout\.(max_response_tokens|stop|stop_token_ids|quantization|tools|environment|max_turn\w+)"
    r"|rollout\.calls\.(per_turn|max_characters)"
)
_UNRECORDED_SETTINGS = ("output_dir", "rollout.server.urls")


@dataclass(frozen=True)
class SettingsRecord:
    """Holds the settings from one step on, until the next record begins."""

    step: int
    settings: dict[str, Any]
    """The keys are dotted, such as `train.lr`."""
    contents: dict[str, str]
    """These are digests of `data.train`, of each `data.eval.NAME`, and of the user's code by file name."""
    assumed: bool = False
    """This is true if the run had no record, so that these are only the settings of its checkpoint."""
    decider: str = ""
    """This function, or FUNCTION/PART, decided which responses were correct, whether a setting named it or not."""

    @classmethod
    def of(cls, step: int, described: Mapping[str, Any], decider: str) -> Self:
        """Makes a record from `described`, which is the metadata that a checkpoint stores about its run."""
        contents: dict[str, str] = defaultdict(str)
        if inputs := described.get("inputs"):
            contents["data.train"] = inputs["order"][:8] + inputs["content"][:8]
            for name, digest in inputs["eval"].items():
                contents[f"data.eval.{name}"] = digest[:16]
            for file, digest in sorted(inputs["reward"].items()):  # the folder's name is left out, since it may move
                contents[Path(file).name] += digest[:16]
        settings = {
            key: x for key, x in dotted_settings(described["config"]).items() if key not in _UNRECORDED_SETTINGS
        }
        return cls(step, settings, dict(contents), decider=decider)

    def other_contents(self, later: "SettingsRecord") -> list[str]:
        return [name for name, digest in later.contents.items() if self.contents.get(name, digest) != digest]

    def other_settings(self, later: "SettingsRecord") -> list[str]:
        before = dotted_settings(self.settings)  # a setting that is newer than this record had its default
        return [key for key, value in later.settings.items() if before.get(key, value) != value]

    def measures_alike(self, later: "SettingsRecord") -> bool:
        """Returns whether both records' evaluations sample and score in the same way."""
        before = dotted_settings(self.settings)
        keys = [key for key in self.other_settings(later) if affects_measure(key)]
        if not (before["reward.correctness"] and later.settings.get("reward.correctness")):  # `decider` tells instead
            keys = [key for key in keys if key != "reward.correctness"]
        same_settings = all(_without_folders(before[key]) == _without_folders(later.settings[key]) for key in keys)
        same_settings &= self.decider == later.decider
        changed = self.other_contents(later)
        return same_settings and all(name == "data.train" or name.startswith("data.eval.") for name in changed)


def affects_training(key: str) -> bool:
    return not _ONLY_OPERATIONAL.fullmatch(key)


def affects_measure(key: str) -> bool:
    return bool(_MEASURE.fullmatch(key))


def _without_folders(value: Any) -> str:
    """Removes the folders from functions' paths, since a function that has only moved gives the same scores."""
    return re.sub(r'"[^"]*/(?=[^"/]+\.(py|pickle):)', '"', json.dumps(value, sort_keys=True))


def read_history(folder: Path) -> list[SettingsRecord]:
    """Returns the records in order. The runs of earlier releases have none."""
    records = []
    for line in read_log(folder / HISTORY):
        try:
            records.append(msgspec.convert(json.loads(line.text), SettingsRecord))
        except (ValueError, msgspec.ValidationError):
            raise spoiled(line.place, "not a record of settings") from None
    return records


def assumed_record(checkpoint: Checkpoint) -> SettingsRecord:
    """Makes one record for all steps from the checkpoint of a run that has no settings.jsonl.

    The releases that kept no record let `built_in` decide correctness, or else the first function of positive weight.
    """
    functions = RewardConfig(function=dotted_settings(checkpoint.state["config"])["reward.function"]).functions
    decider = min(functions, key=lambda one: (one.function != BUILT_IN, one.weight <= 0)).label if functions else ""
    return replace(SettingsRecord.of(1, checkpoint.state, decider or BUILT_IN), assumed=True)


def extend_history(folder: Path, records: list[SettingsRecord], now: SettingsRecord) -> None:
    """Rewrites settings.jsonl without the records from `now.step` on, and appends `now` if anything has changed."""
    if records:  # an evaluation set that is left out for a while is still compared when it comes back
        now = replace(now, contents=records[-1].contents | now.contents)
    kept = [record for record in records if record.step < now.step]
    if not kept or kept[-1].other_settings(now) or (kept[-1].contents, kept[-1].decider) != (now.contents, now.decider):
        kept.append(now)
    replace_text(folder / HISTORY, [json.dumps(asdict(record)) + "\n" for record in kept])
