"""The fork server imports this first, because garbage collections would add almost half to the time of its imports."""

import gc

gc.disable()  # gc_frozen.py, which the server imports last, enables it again
