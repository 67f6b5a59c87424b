"""The paper as pure tensor functions. Nothing here knows of ranks, models or micro-batches."""
