"""Refuses a model that comes with an unmerged PEFT adapter, because loading it would silently ignore the adapter."""

import re
from pathlib import Path

from megatron_dgpo.errors import DgpoError

ADAPTER_CONFIGS = ("adapter_config.json", "*/adapter_config.json")
"""These are patterns for the hub, in which * matches any number of folders."""
_SUBFOLDER_LEVELS = 3
_MERGE = (
    "To train it further, give it as lora.path, apart from its base in model.path. Otherwise merge it into its base, "
    "as PEFT's merge_and_unload() does, save that, and give the new folder"
)
MERGED = "merged_adapter"
"""In the config.json of our exports, this key names the subfolder of an adapter that is already merged."""


def check_no_adapter(folder: Path, merged: object = None) -> None:
    def is_unmerged(path: Path) -> bool:
        return not merged or path.parent != folder / str(merged)

    for level in range(_SUBFOLDER_LEVELS + 1):
        for name in ("adapter_config.json", "adapter_model*"):
            if found := min(filter(is_unmerged, folder.glob("*/" * level + name)), default=None):
                message = f"it holds an adapter ({found.relative_to(folder)}), which would not be applied. {_MERGE}"
                if (folder / "config.json").exists():
                    message += ". If it is merged already, or you do not want it, give a folder that does not hold it"
                raise DgpoError(message)


def refuse_adapter_tensor(tensor_name: str) -> None:
    if re.search(r"(^|\.)(lora_\w+|base_layer|base_model|modules_to_save)(\.|$)", tensor_name):
        raise DgpoError(f"the weights hold {tensor_name}, so they were saved with an unmerged adapter. {_MERGE}")
