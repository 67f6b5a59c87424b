"""The fork server imports this last, to keep what it has imported out of the ranks' garbage collections.

A full collection writes to every object that it visits, so each rank would end up with its own copy of those pages.
"""

import atexit
import gc

gc.freeze()
gc.enable()
atexit.register(gc.unfreeze)  # or Triton's bindings report their frozen objects as leaks when the server ends
