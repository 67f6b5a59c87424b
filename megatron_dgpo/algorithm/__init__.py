"""The paper's equations as pure tensor functions. Nothing here knows about ranks, models or micro-batches."""
