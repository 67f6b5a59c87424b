"""Calls `gc.freeze`, so that the ranks' garbage collections skip the fork server's objects. It is imported last.

A full collection writes to every object that it visits, so each rank would end up with its own copy of those pages.
"""

import atexit
import gc

gc.freeze()
gc.enable()
atexit.register(gc.unfreeze)  # or Triton's bindings report their frozen objects as leaks when the server ends
