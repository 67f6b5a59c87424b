"""After each large update, real vLLM must sample from the trainer's new weights."""

import contextlib
import itertools
import os
import re
import signal
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from rollout.engines.vllm_suite.jobs import (
    REWARDS,
    STOP_TEXTS,
    assert_stop_texts,
    assert_versions,
    errors,
    policies,
    small_job,
)
from support.checkpoints import edit_config
from support.marks import repeat
from support.ranks import rows
from support.runs import log_errors, train
from support.spy import spy_on

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rollout.engines.vllm.wire import COMPACT, compacted, read_reply

YARN = {"rope_type": "yarn", "rope_theta": 300.0, "factor": 8.0, "original_max_position_embeddings": 64}
TRAINER = ["parallel.tensor=2", "parallel.pipeline=2"]


def _watch_and_spoil(log):
    """Sleep frees nothing on CPUs, so the test wrecks the weights itself, as a real sleep would."""
    from megatron_dgpo.models.mcore.models import Models
    from megatron_dgpo.rollout.engines.vllm import replica

    def note(event):
        if torch.distributed.get_rank() == 0:
            with log.open("a") as file:
                print(event, file=file)

    class Watched(replica.LLM):
        shapes = ()

        def __init__(self, **options):
            note("build")
            super().__init__(**options)

        def sleep(self, level):
            if not torch.cuda.is_available() and self.shapes:
                ruined = ((name, torch.ones(shape)) for name, shape in self.shapes)
                super().collective_rpc("reload_weights", kwargs={"weights_iterator": ruined})
                self.apply_model(replica.repack)
            note(f"sleep {level}")
            super().sleep(level)

        def wake_up(self, tags):
            note(f"wake {tags[0]}")
            super().wake_up(tags)

        def collective_rpc(self, method, kwargs):
            note(method)
            weights = list(kwargs["weights_iterator"])
            self.shapes = [(name, tensor.shape) for name, tensor in weights]
            super().collective_rpc(method, kwargs={"weights_iterator": iter(weights)})

    @contextlib.contextmanager
    def offloaded(self, real=Models.offloaded):
        with real(self):
            note("offload")
            yield
        note("restore")

    replica.LLM, Models.offloaded = Watched, offloaded


# CI takes one for each engine, and test_servers.py and the mixture below add the other sizes.
IN_CI = ("vllm", True, 1), ("vllm_server", False, 2)
COMBINATIONS = [
    pytest.param(
        engine,
        tied,
        tensor,
        marks=pytest.mark.vllm if (engine, tied, tensor) in IN_CI else pytest.mark.long,
    )
    for engine, tied, tensor in itertools.product(["vllm", "vllm_server"], [True, False], [1, 2])
]


@pytest.mark.parametrize(("engine", "tied", "tensor"), COMBINATIONS)
def test_the_engine_matches_the_trainer_after_three_large_updates(tmp_path, engine, tied, tensor, record_property):
    settings = small_job(tmp_path, engine, tied)
    watch = partial(_watch_and_spoil, tmp_path / "calls") if engine == "vllm" else None
    models = policies(settings, spy_on(settings, [*TRAINER, f"rollout.vllm.tensor={tensor}"], watch))
    recorded = rows(tmp_path / "run/rollouts.jsonl")
    for step in (1, 2, 3, 4):
        sampled = [row for row in recorded if row["step"] == step]
        worst = torch.cat([errors(models[step - 1], row) for row in sampled]).max().item()
        record_property("worst", worst)
        assert worst < 1e-4
        assert step == 1 or torch.cat([errors(models[step - 2], row) for row in sampled]).mean() > 0.1
    assert all(row["rollout/logprob_gap"] < 1e-4 for row in rows(tmp_path / "run/metrics.jsonl"))

    first = [tuple(row["response_ids"]) for row in recorded if row["step"] == 1]
    assert len(set(first)) == len(first) == 8
    for row in recorded:
        *body, last = (token % 20 == 0 for token in row["response_ids"])
        assert not any(body) and last != row["truncated"]
    if watch:
        start = ["offload", "build", "sleep 2", "restore"]
        each_step = ["offload", "wake weights", "reload_weights", "wake kv_cache", "sleep 2", "restore"]
        assert (tmp_path / "calls").read_text().splitlines() == start + 4 * each_step


@pytest.mark.vllm
@pytest.mark.parametrize(("engine", "tensor"), [("vllm", 2), repeat("vllm_server", 1)])
def test_a_mixture_under_yarn_matches_the_trainer_after_three_large_updates(tmp_path, engine, tensor, record_property):
    mixture = {
        "family": "qwen3_moe",
        "head_dim": 32,
        "num_experts": 4,
        "num_experts_per_tok": 2,
        "norm_topk_prob": True,
    }
    settings = small_job(tmp_path, engine, tied=False, moe_intermediate_size=64, **mixture)
    watch = partial(_watch_and_spoil, tmp_path / "calls") if engine == "vllm" else None
    overrides = "parallel.expert=2", f"rollout.vllm.tensor={tensor}", "model.yarn={factor: 8, original_positions: 64}"
    updates = spy_on(settings, overrides, watch)
    edit_config(tmp_path / "model", rope_parameters=YARN, max_position_embeddings=512)
    models, recorded = policies(settings, updates), rows(tmp_path / "run/rollouts.jsonl")
    for step in (1, 2, 3, 4):
        sampled = [row for row in recorded if row["step"] == step]
        record_property("worst", worst := torch.cat([errors(models[step - 1], row) for row in sampled]).max().item())
        assert worst < 1e-4
        assert step == 1 or torch.cat([errors(models[step - 2], row) for row in sampled]).mean() > 0.1
    assert all(row["rollout/logprob_gap"] < 1e-4 for row in rows(tmp_path / "run/metrics.jsonl"))
    with pytest.raises(DgpoError, match="CPU build cannot report routes"):
        train(settings, *overrides, "rollout.routes=true")


@pytest.mark.vllm
def test_routes_come_through_a_servers_reply_as_vllm_writes_it():
    from vllm.entrypoints.scale_out.token_in_token_out import protocol, serving

    routes = np.random.default_rng(0).integers(128, size=(5, 3, 2))
    choice = protocol.GenerateTokensChoice(index=0, token_ids=[7, 8], routed_experts=serving.numpy2base64(routes))
    reply = compacted(f'{{"choices": [{choice.model_dump_json()}]}}'.encode())
    assert read_reply(reply, COMPACT).completion().routes.tolist() == routes.ravel().tolist()


def _signal_one_member_in_step_two(job):
    from vllm.v1.engine.llm_engine import LLMEngine

    turns = itertools.count(1)

    def step(self, real=LLMEngine.step):
        turn = next(turns)
        assert turn < 560, "generation went on to its end"
        if turn == 310 and torch.distributed.get_rank() == 1:
            os.kill(os.getpid(), signal.SIGUSR1)
        return real(self)

    LLMEngine.step = step


@pytest.mark.vllm
def test_a_signal_ends_colocated_generation_on_every_member_of_a_replica(tmp_path):
    endless = ["rollout.stop_token_ids=[]", "rollout.max_response_tokens=300", "model.max_positions=1024"]
    small = ["rollout.group_size=2", "train.prompts_per_step=1", "parallel.data=2", "rollout.vllm.tensor=2"]
    assert train(small_job(tmp_path, "vllm"), *endless, *small, prepare=_signal_one_member_in_step_two) == 0
    assert [path.name for path in tmp_path.glob("run/checkpoints/*")] == ["step-000001"]


def _refresh_with_nothing(job):
    from megatron_dgpo.models.mcore.models import Models

    Models.weights = lambda self: iter(())
    log_errors(job)


@pytest.mark.vllm
def test_an_empty_refresh_is_named_before_dynamic_sampling_has_drawn_anything(tmp_path):
    overrides = "rollout.dynamic_sampling=true", f"reward.function={REWARDS}:never"
    assert train(small_job(tmp_path, "vllm"), *overrides, prepare=_refresh_with_nothing) == 1
    *warnings, error = (tmp_path / "errors").read_text().splitlines()
    assert all(re.search("not loaded|Failed to load", line) for line in warnings)
    assert error.startswith("error: step 1: the engine's log-probabilities differ") and "refresh has failed" in error
    assert any("weights were not loaded" in line for line in warnings)


def _also_resume_inside_a_stop_text(folder):
    """Before the first step, this interrupts a greedy response between the two tokens of a stop text."""
    from megatron_dgpo.data.prompts import Tokenizer
    from megatron_dgpo.rollout.engines.colocated import ColocatedEngine
    from megatron_dgpo.rollout.engines.interface import Completion, Request

    def probe(self, requests, real=ColocatedEngine.probe):
        def ask(*some):
            return next(iter(real(self, some).values()))

        ColocatedEngine.probe, replica, decode = real, self.replica, Tokenizer(folder / "model").decode
        settings, replica.stop_ids, replica.stop_texts = (replica.stop_ids, replica.stop_texts), [], []
        greedy = [Request(np.array([n, n + 1], np.int32), 0, 0, 1, 2) for n in range(40)]
        pairs = [(request, done.response_ids) for request, done in zip(greedy, ask(*greedy), strict=True)]
        whole, ids = next(pair for pair in pairs if re.fullmatch("[!-~]{2}", decode(pair[1])))
        replica.stop_texts = [decode(ids)]
        begun = replace(whole, partial=Completion(ids[:1], np.zeros(1), False), max_tokens=3)
        rest, new_turn, last = ask(begun.remainder(), begun.next_turn(), whole)
        found = [len(rest.response_ids) == 1, len(new_turn.response_ids) == 2, not last.truncated]
        (folder / "resumed").write_text(str(found))
        replica.stop_ids, replica.stop_texts = settings
        return real(self, requests)

    ColocatedEngine.probe = probe


@pytest.mark.vllm
def test_carried_responses_keep_the_log_probabilities_of_the_weights_that_sampled_them(tmp_path):
    settings = small_job(tmp_path, "vllm")
    carry = "rollout={max_staleness: 2, max_response_tokens: 100, stop_token_ids: [0, 20, 40, 60, 80, 100, 120]}"
    layout = "parallel.data=2", "rollout.vllm.tensor=2", "rollout.max_sequences=7"  # so that they begin apart
    overrides = [carry, *layout, "train={steps: 5, lr: 0.001}", f"rollout.stop={STOP_TEXTS}"]
    models = policies(settings, spy_on(settings, overrides, partial(_also_resume_inside_a_stop_text, tmp_path)))
    recorded = rows(tmp_path / "run/rollouts.jsonl")
    assert_stop_texts(settings, recorded, range(0, 121, 20), 100)
    assert (tmp_path / "resumed").read_text() == "[True, True, True]"
    assert any(len(row["versions"]) > 1 for row in recorded) and len({tuple(r["prompt_ids"]) for r in recorded}) == 10
    for row in recorded:
        assert_versions(models, row, bound=2)
