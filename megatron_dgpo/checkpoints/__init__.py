"""Manages the checkpoint folders and the lock of a run.

training/checkpoint_saver.py starts a save, and models/mcore/checkpoint.py writes its tensors.
"""
