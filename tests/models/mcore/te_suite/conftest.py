import pytest
from support import te
from support.needs import missing


@pytest.fixture(scope="package", autouse=True)
def transformer_engine():
    """Also lifts the product's demand for CUDA and bf16, which is checked before the ranks start."""
    if not te.on_path():
        missing("Transformer Engine's Python is not on the path; run `make test-te`")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("megatron_dgpo.training.checks.check_layer_spec", lambda config: None)
        yield
