"""Mistakes that are caught before any rank starts."""

import re

import pytest
from support.checkpoints import make_checkpoint
from support.ranks import write_rows
from support.scenario import random_rollouts

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.placement import Placement
from megatron_dgpo.training.job import prepare_job


@pytest.fixture
def prepare(tiny_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_rows("d.jsonl", [{"prompt": "p" * n, "answer": n} for n in (5, 5, 10, 100)])
    settings = {
        "output_dir": "run",
        "model": {"path": str(tiny_model)},
        "data": {"train": ["d.jsonl"]},
        "rollout": {"max_response_tokens": 16},
    }
    return lambda *overrides, ranks=None: prepare_job(
        make_config(settings, overrides), ranks and Placement(0, ranks, 0, ranks)
    )


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("parallel.tensor=3", "use one of [1, 2, 4]"),
        ("parallel.tensor=8", "4 key-value heads"),
        ("parallel.pipeline=3", "only 2 layers"),
        ("rollout.max_response_tokens=157", "needs 257 positions and the model has 256"),
        ("train.max_tokens_per_microbatch=114", "raise that to at least 115"),
        ("model.path=./absent", "model ./absent: there is no such folder"),
        ("model.layer_spec=transformer_engine", "needs CUDA"),
        ("data.train=absent.jsonl", "cannot read absent.jsonl"),
        ("data.eval.x=absent.parquet", "absent.parquet"),
        ("data.max_prompt_tokens=2", "every prompt of data.train is longer"),
        ("reward.function=absent.py:f", "cannot import absent.py"),
        ("rollout.stop_token_ids=[326]", "beyond the vocabulary"),
        ("output_dir=d.jsonl/run", "not a writable folder"),
    ],
)
def test_refusals(prepare, tmp_path, override, message):
    with pytest.raises(DgpoError, match=re.escape(message)):
        prepare(override)
    assert not (tmp_path / "run").exists()


def test_what_was_merged_and_left_out_is_said(prepare):
    notes = prepare("data.max_prompt_tokens=10").notes
    assert notes[0] == "data.train: 2 prompts from 4 rows, 1 repeats merged, 1 over 10 tokens left out"


def test_overlap_with_the_training_data_is_reported_through_templates_and_spacing(prepare):
    write_rows(
        "e.jsonl",
        [
            {"problem": text, "answer": 1}
            for text in ("new", "ppp pp\nPlease reason step by step, and put your final answer within \\boxed{}.")
        ],
    )
    assert (
        "data.eval.x: 1 of its problems are in data.train too, first number 2"
        in prepare("data.eval.x=e.jsonl").notes[-1]
    )


def test_the_data_parallel_size_follows_the_launcher(prepare):
    assert prepare("parallel.tensor=2", ranks=6).config.parallel.data == 3
    with pytest.raises(DgpoError, match="started 3 rank"):
        prepare("parallel.tensor=2", ranks=3)
    with pytest.raises(DgpoError, match="makes 4"):
        prepare("parallel.tensor=2", "parallel.data=2", ranks=6)


def test_the_reference_must_share_the_vocabulary(prepare, tmp_path):
    with pytest.raises(DgpoError, match="vocabulary of 326 and the reference one of 101"):
        prepare(f"model.reference_path={make_checkpoint(tmp_path / 'other')}")


def test_a_model_without_a_tokenizer_is_refused(prepare, tmp_path):
    with pytest.raises(DgpoError, match="found no tokenizer"):
        prepare(f"model.path={make_checkpoint(tmp_path / 'bare')}")


@pytest.mark.parametrize(
    ("change", "override", "message"),
    [
        ({}, "train.steps=3", "has no step 3; set train.steps=2"),
        ({}, "train.prompts_per_step=8", "has 4 groups"),
        ({}, "train.prompts_per_update=3", "must divide the 4 groups"),
        ({"response_ids": []}, "seed=0", "line 2: response_ids must be a list of at least one"),
        ({"prompt_ids": [326]}, "seed=0", "line 2: prompt_ids holds an id outside"),
        ({"prompt_ids": [1.5]}, "seed=0", "line 2: prompt_ids must be"),
        ({"reward": float("nan")}, "seed=0", "line 2: reward must be a finite number"),
        ({"step": 0}, "seed=0", "line 2: step must be an integer from 1"),
        ({"logprobs": [0.0]}, "seed=0", "line 2: logprobs must hold"),
        ({"prompt_ids": [1]}, "seed=0", "line 2: prompt_ids differ"),
        ({"response_ids": [1] * 256}, "seed=0", "raise model.max_positions"),
    ],
)
def test_bad_recordings(prepare, change, override, message):
    recorded = random_rollouts(steps=2)
    recorded[1] |= change
    write_rows("r.jsonl", recorded)
    with pytest.raises(DgpoError, match=re.escape(message)):
        prepare("rollout={engine: replay, replay_path: r.jsonl}", "train.steps=2", override)
