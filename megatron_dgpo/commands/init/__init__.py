"""`dgpo init` writes a shipped recipe and its Slurm scripts into a folder."""
