# ruff: noqa: E402
import gc
import os

gc.disable()  # Collecting the tests imports many libraries, and the garbage collector would add a quarter to that.

# Before torch is imported. More than one thread a rank is many times slower on busy cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.update(HF_HUB_OFFLINE="1", GLOO_SOCKET_IFNAME="lo", VLLM_HOST_IP="127.0.0.1")
if not os.environ.get("DGPO_TEST_GPU"):
    os.environ["CUDA_VISIBLE_DEVICES"] = ""

import resource
import shutil
from pathlib import Path

import pytest
from hypothesis import settings
from support.checkpoints import make_checkpoint
from support.needs import missing

import megatron_dgpo.runtime.setup  # noqa: F401
from megatron_dgpo.runtime import descendants

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    import megatron_dgpo.runtime.gc_frozen  # noqa: F401  this enables the collector again


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("DGPO_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        missing("DGPO_TEST_DATA does not name the folder of public test data")
    return Path(folder).resolve()


@pytest.fixture(autouse=True)
def untagged():
    """A command that a test runs in this process tags it as a job, and a later test's command would join that job."""
    yield
    resource.setrlimit(descendants._RLIMIT_LOCKS, (resource.getrlimit(descendants._RLIMIT_LOCKS)[1],) * 2)


@pytest.fixture
def online(monkeypatch):
    """Lets the test's own subprocesses download from the Hugging Face hub."""
    monkeypatch.delenv("HF_HUB_OFFLINE")


@pytest.fixture
def copied(finished, tmp_path):
    """The settings and the folder of a copy of the run that the module's own fixture `finished` gives."""
    folder = shutil.copytree(finished[1], tmp_path / "run")
    return finished[0] | {"output_dir": str(folder)}, folder


@pytest.fixture(scope="session")
def tiny_model(tmp_path_factory):
    """A random Qwen2 with a byte tokenizer and 64 more rows than the tokenizer has tokens. Do not change it."""
    return make_checkpoint(tmp_path_factory.mktemp("tiny"), tokenizer=True, vocab_size=326, num_hidden_layers=2)
