"""Checks of the machine and the installation, through the code that a run will use."""
