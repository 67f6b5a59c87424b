import os

import pytest


def missing(reason):
    """A component that a laptop may lack is skipped there, and is a failure in CI."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)
