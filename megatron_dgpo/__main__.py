"""`python -m megatron_dgpo` and `torchrun -m megatron_dgpo` are the `dgpo` command."""

import sys

from megatron_dgpo.cli import main

if __name__ == "__main__":
    sys.exit(main())
