"""The model and the task of `dgpo demo`."""
