"""Worker processes that run slow or untrusted code with a timeout and a memory limit."""
