"""The doctor's checks, through Transformer Engine: they are the first thing that a GPU node runs."""

from functools import partial

import pytest
from commands.doctor.test_doctor import _examine
from support.ranks import run_ranks
from support.te import kernels

from megatron_dgpo.commands.doctor.miniature import shrink
from megatron_dgpo.config.loading import make_config

pytestmark = pytest.mark.te


def _cudnn_takes_only_short_sequences(world):
    def verdict(problem, agree=kernels.get_fused_attn_backend):
        refusal = kernels.NVTE_Fused_Attn_Backend.NVTE_No_Backend, "too long"
        return agree(problem) if problem.max_seqlen_q <= 128 else refusal

    kernels.get_fused_attn_backend = verdict


def test_it_names_a_fallback_that_only_full_length_meets(tiny_model, tmp_path):
    model = {"path": str(tiny_model), "layer_spec": "transformer_engine"}
    run = make_config({"output_dir": "-", "model": model, "data": {"train": "-"}, "parallel": {"tensor": 2}})
    status = run_ranks(2, partial(_examine, shrink(run, None), _cudnn_takes_only_short_sequences, tmp_path / "log"))
    log = (tmp_path / "log").read_text()
    assert status == 0, log
    assert "through 2 layers of width 64: Transformer Engine's unfused attention" in log
