"""These tests need one GPU. `tools/check_gpu.sh tests` runs them, and with `--cpu` it uses the pretended GPU."""

import pytest


@pytest.fixture(params=["bfloat16", "float32"])
def dtype(request):
    return request.param


@pytest.fixture
def torch_layers(dtype):
    """Returns the overrides for the torch-native layers in each dtype."""
    return [f"model.dtype={dtype}", "model.layer_spec=torch"]
