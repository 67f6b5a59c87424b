"""From scored samples to each rank's micro-batches."""
