from importlib.util import find_spec

import pytest
from support.needs import missing


@pytest.fixture(autouse=True, scope="package")
def _vllm_is_installed():
    if find_spec("vllm") is None:
        missing("vLLM is not installed; `make test-vllm` installs it")
