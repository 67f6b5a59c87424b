"""The subcommands of `dgpo`. Each is one module, or a folder whose `command.py` is its entry point."""
