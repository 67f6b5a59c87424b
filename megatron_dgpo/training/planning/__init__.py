"""Estimates the memory and time that a layout needs, from config.json alone and without building a model."""
