import os

import pytest
from support import cuda
from support.needs import missing


@pytest.fixture(autouse=True)
def _the_stand_in_is_there(request):
    if request.node.get_closest_marker("device") and not cuda.is_wanted():
        missing(f"{cuda.VARIABLE} is not set; run `make test-rehearsal`")
    if request.node.get_closest_marker("runner") and os.environ.get("VLLM_USE_V2_MODEL_RUNNER") != "1":
        missing("the V2 runner is not on the path; run `make test-rehearsal`")
