"""Each subcommand of `dgpo` is one module here, or a folder whose `command.py` is its entry point."""
