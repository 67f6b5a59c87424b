"""Packs scored samples into each rank's micro-batches."""
