"""Starts and stops the ranks and the worker processes, and gives them guarded access to files and to the hub."""
