"""A GPU build of vLLM on a machine with no GPU. Its metadata is enough: nothing may get as far as importing it."""

import pytest
import torch
from environments.chatting import chat_job

from megatron_dgpo.commands.doctor.miniature import shrink
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.training.evaluation.standalone import prepare_evaluation
from megatron_dgpo.training.job import check_job, prepare_job

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    settings = chat_job(tmp_path_factory.mktemp("job"))
    settings["data"]["eval"] = {"held": settings["data"]["train"]}
    return settings


@pytest.fixture
def install(tmp_path, monkeypatch):
    def install(version):
        for folder in ("vllm", "vllm-0.dist-info"):
            (tmp_path / folder).mkdir()
        (tmp_path / "vllm/__init__.py").touch()
        (tmp_path / "vllm-0.dist-info/METADATA").write_text(f"Name: vllm\nVersion: {version}\n")
        monkeypatch.syspath_prepend(tmp_path)

    return install


@pytest.mark.parametrize("engine", ["vllm", "vllm_server"])
def test_commands_that_generate_are_refused_and_the_check_is_not(settings, install, engine):
    install("0.32.0")
    config = make_config(settings, [f"rollout.engine={engine}"])
    for start in (prepare_job, lambda one: shrink(one, None), lambda one: prepare_evaluation(one, None, None, None)):
        with pytest.raises(DgpoError, match="built for GPUs"):
            start(config)
    assert check_job(config).config.rollout.engine == engine


def test_the_doctor_alone_checks_the_other_engine_and_says_so(install):
    install("0.32.0")
    miniature = shrink(None, None)
    assert miniature.config.rollout.engine == "transformers"
    assert any("needs a GPU" in note for note in miniature.notes)


def test_a_build_for_cpus_is_let_through(settings, install):
    install("0.32.0+cpu")
    assert prepare_job(make_config(settings, ["rollout.engine=vllm"])).config.rollout.engine == "vllm"
    assert shrink(None, None).config.rollout.engine == "vllm"
