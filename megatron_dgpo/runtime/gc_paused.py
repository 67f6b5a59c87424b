"""Disables garbage collection, which would make the fork server's imports almost 50% slower. It is imported first."""

import gc

gc.disable()  # gc_frozen.py, which the server imports last, enables it again
