"""Prints settings of a configuration, one to a line, for the Slurm scripts: KEY,KEY CONFIG [overrides]."""

import sys
from operator import attrgetter
from pathlib import Path

from megatron_dgpo.config.loading import load_config
from megatron_dgpo.errors import DgpoError

if __name__ == "__main__":
    keys, path, *overrides = sys.argv[1:]
    try:
        config = load_config(Path(path), overrides)
    except DgpoError as error:
        sys.exit(f"error: {error}")
    print(*(attrgetter(key)(config) for key in keys.split(",")), sep="\n")
