"""`dgpo demo` builds a tiny model and a task, and trains the model on the task."""
