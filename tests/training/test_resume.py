"""Stopping and going on must change nothing, and no crash may cost a completed checkpoint."""

import json
import multiprocessing
import os
import random
import resource
import shutil
import signal
import subprocess
import threading
import time
from functools import partial
from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file
from support.checkpoints import make_checkpoint, read_tensors
from support.marks import repeat
from support.needs import missing
from support.oracle import relative_error
from support.ranks import on_ranks, rows, write_rows
from support.runs import assert_same_run, load_with_stock_megatron, log_errors, train, untimed
from support.scenario import random_rollouts, replay_settings
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from megatron_dgpo.checkpoints.lock import locked
from megatron_dgpo.checkpoints.store import CheckpointStore
from megatron_dgpo.config.loading import load_config, make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.training.job import prepare_job

TP, PP, DP = "parallel.tensor=2", "parallel.pipeline=2", "parallel.data=2"


@pytest.mark.parametrize("dtype", [repeat("float32"), "bfloat16"])
def test_two_and_two_steps_equal_four_across_an_epoch_and_inside_the_warm_up(tiny_model, tmp_path, dtype):
    data = str(write_rows(tmp_path / "d.jsonl", [{"prompt": f"problem {n}"} for n in range(5)]))
    (tmp_path / "r.py").write_text("import zlib\ndef f(p, r, a): return zlib.crc32(r.encode()) % 7")
    settings = {
        "model": {"path": str(tiny_model), "dtype": dtype},
        "parallel": {"data": 2},
        "data": {"train": data, "eval": {"same": data}},
        "reward": {"function": f"{tmp_path}/r.py:f", "workers": 1},
        "rollout": {"group_size": 3, "max_response_tokens": 6, "record": True},
        "train": {"steps": 4, "prompts_per_step": 2, "prompts_per_update": 1, "lr": 1e-3, "warmup_steps": 4},
        "eval": {"every": 2, "samples": 2},
    }
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    assert train(settings, f"output_dir={whole}") == 0
    assert train(settings, f"output_dir={parts}", "train.steps=2") == train(settings, f"output_dir={parts}") == 0
    assert_same_run(whole, parts)
    assert all(rows(whole / name) == rows(parts / name) for name in ("eval.jsonl", "rollouts.jsonl"))
    assert untimed(parts)[2]["hellinger/mean"] > 1e-3  # the reference has not become the resumed policy


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """Four steps on one rank, with a checkpoint after each."""
    folder = tmp_path_factory.mktemp("resume")
    settings = replay_settings(folder, random_rollouts(steps=4, groups=2))
    settings["train"]["lr"], settings["checkpoint"] = 3e-4, {"every": 1}
    assert train(settings) == 0
    return settings, folder / "run"


@pytest.mark.parametrize(
    "model", [{}, repeat({"tie_word_embeddings": False, "family": "qwen3", "head_dim": 16})], ids=str
)
def test_each_step_at_another_layout(tmp_path, model):
    settings = replay_settings(tmp_path, random_rollouts(steps=4, groups=2), **model)
    assert train(settings, "train.lr=3e-4", f"output_dir={tmp_path}/whole") == 0
    for step, layout in enumerate([[TP, PP], ["parallel.data=3"], [TP, DP], [PP, DP]], 1):
        assert train(settings, "train.lr=3e-4", f"train.steps={step}", *layout) == 0
    expected = read_tensors(tmp_path / "whole/hf")
    for name, value in read_tensors(tmp_path / "run/hf").items():
        assert relative_error(value, expected[name].double()) < 1e-5, name
    for got, want in zip(untimed(tmp_path / "run"), untimed(tmp_path / "whole"), strict=True):
        assert got == pytest.approx(want, rel=1e-5, abs=1e-6)


def test_megatrons_own_description_of_the_model_reads_the_checkpoint(finished):
    settings, folder = finished
    loaded = on_ranks(2, load_with_stock_megatron, settings["model"]["path"], str(folder / "checkpoints/step-000004"))
    torch.testing.assert_close(loaded[0], read_tensors(folder / "hf"), rtol=0, atol=0)


def test_a_truncated_shard_is_named_and_the_previous_checkpoint_is_used(finished, copied):
    settings, folder = copied
    assert sorted(path.name for path in folder.glob("checkpoints/*")) == ["step-000003", "step-000004"]
    os.truncate(folder / "checkpoints/step-000004/__0_0.distcp", 1000)
    with (folder / "metrics.jsonl").open("a") as file:
        file.write('{"step": 5, "lo')
    job = prepare_job(make_config(settings))
    assert job.checkpoint.step == 3 and "step-000004 is damaged: __0_0.distcp has 1000 bytes" in job.notes[0]
    assert train(settings) == 0
    assert_same_run(folder, finished[1])
    assert (folder / "checkpoints/damaged-step-000004").is_dir()
    assert [event.step for event in EventAccumulator(str(folder / "tensorboard")).Reload().Scalars("loss")] == [
        1,
        2,
        3,
        4,
    ]


def test_what_cannot_be_resumed_is_refused(copied, tmp_path):
    settings, folder = copied

    def refused(message, *overrides):
        with pytest.raises(DgpoError, match=message):
            prepare_job(make_config(settings, overrides))

    refused(r"finished run with other settings \(seed was 0 and is 1", "seed=1")
    refused("past that", "train.steps=3")
    refused("is not the one that", f"model.reference_path={settings['model']['path']}")
    refused(
        "another model: policy.layers was 3 and is 2",
        f"model.path={make_checkpoint(tmp_path / 'm', num_hidden_layers=2)}",
    )
    with locked(folder):
        refused("another job is running")
    manifest = folder / "checkpoints/step-000004/manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 3}))
    refused("format version 3")
    for path in folder.glob("checkpoints/*/.metadata"):
        path.unlink()
    manifest.write_text("{")
    refused("no whole one to resume from")
    shutil.rmtree(folder / "checkpoints")
    refused("finished run with no checkpoint")


def test_a_reference_with_two_weights_swapped_is_refused_and_nothing_changes(finished, copied, tmp_path):
    settings, folder = copied
    changed = shutil.copytree(settings["model"]["reference_path"], tmp_path / "reference")
    tensors = {name: value.clone() for name, value in read_tensors(changed).items()}
    weight = tensors["model.layers.1.mlp.up_proj.weight"]
    weight[90, [3, 4]] = weight[90, [4, 3]]  # beyond the sample that is compared before the models load
    save_file(tensors, changed / "model.safetensors")
    assert train(settings, f"model.reference_path={changed}", prepare=log_errors) == 1
    assert "is not the one that" in (tmp_path / "errors").read_text()
    for name in ("metrics.jsonl", "resolved_config.yaml"):
        assert (folder / name).read_bytes() == (finished[1] / name).read_bytes()


def _rank_one_has_a_disk_of_its_own(job):
    log_errors(job)
    os.chdir(job.config.output_dir.parent.absolute() if torch.distributed.get_rank() == 0 else job.policy.path)


def test_an_output_folder_that_a_node_cannot_see_is_refused(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert train(finished[0], "output_dir=local", DP, prepare=_rank_one_has_a_disk_of_its_own) == 1
    assert "output_dir local is not shared with" in (tmp_path / "errors").read_text()


def _run_out_of_space(job):
    log_errors(job)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))  # writes fail part of the way, as on a full disk


def test_a_save_that_runs_out_of_space_keeps_the_only_checkpoint(finished, tmp_path):
    settings = finished[0] | {"output_dir": str(tmp_path / "run"), "checkpoint": {"every": 1, "keep": 1}}
    assert train(settings, "train.steps=2") == 0
    assert train(settings, prepare=_run_out_of_space) == 1
    assert (tmp_path / "errors").read_text().startswith("error: cannot write the checkpoint of step 3")
    assert [path.name for path in tmp_path.glob("run/checkpoints/*")] == ["step-000002"]
    assert train(settings) == 0
    assert_same_run(tmp_path / "run", finished[1])


@pytest.fixture
def small_disk(tmp_path):
    """A file system of 32 MiB, mounted where only its holder and this path can see it."""
    script = 'mount -t tmpfs -o size=32m none "$0" && echo mounted && cat'
    (mount := tmp_path / "disk").mkdir()
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, mount]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        if not holder.stdout.readline():
            missing("this user may not make a mount namespace")
        yield Path(f"/proc/{holder.pid}/root{mount}")


@pytest.mark.heavy
def test_a_full_disk_gives_one_error_and_costs_nothing_that_was_saved(finished, small_disk, tmp_path):
    folder, errors = small_disk / "run", tmp_path / "errors"
    settings = finished[0] | {"output_dir": str(folder), "checkpoint": {"every": 1, "keep": 1}}
    assert train(settings, "train.steps=2") == 0
    logged = (folder / "metrics.jsonl").read_bytes()
    for free in (0, 4096, 8192, 100_000):  # so that the logs fail first, and then the checkpoint
        (small_disk / "ballast").write_bytes(b"")
        (small_disk / "ballast").write_bytes(bytes(shutil.disk_usage(small_disk).free - free))
        errors.unlink(missing_ok=True)
        assert train(settings, prepare=partial(log_errors, path=errors)) == 1
        (error,) = errors.read_text().splitlines()
        assert error.startswith("error: ") and str(folder) in error
        assert CheckpointStore(folder).latest(pytest.fail).step == 2
        assert (folder / "metrics.jsonl").read_bytes().startswith(logged)
        assert load_config(folder / "resolved_config.yaml", []).checkpoint.keep == 1
    (small_disk / "ballast").unlink()
    assert train(settings) == 0
    assert_same_run(folder, finished[1])


def _kill_a_rank(folder, delay, during_a_save, done):
    """At a random time after the next checkpoint has begun, or after training has."""
    steps = (folder / "metrics.jsonl").stat().st_mtime_ns
    while not done.wait(0.001):
        if (folder / "metrics.jsonl").stat().st_mtime_ns != steps and (
            not during_a_save or any(folder.glob("checkpoints/.step-*"))
        ):
            time.sleep(delay)
            for rank in multiprocessing.active_children()[:1]:
                rank.kill()
            return


def _die_in_the_fourth_step_at_the_latest(job):
    """Otherwise a fast machine would finish the run before its last kill."""
    from megatron_dgpo.training.trainer import Trainer

    def step(self, number, real=Trainer.step):
        if number > self.job.checkpoint.step + 3:
            os.kill(os.getpid(), signal.SIGKILL)
        return real(self, number)

    Trainer.step = step


@pytest.mark.heavy
@pytest.mark.parametrize("kills", [8, repeat(20)])
def test_kills_lose_no_completed_checkpoint(tmp_path, kills):
    rng, folder = random.Random(0), tmp_path / "run"
    settings = replay_settings(tmp_path, random_rollouts(steps=3 * kills + 10, groups=2))
    settings["checkpoint"] = {"every": 1, "keep": 1}
    assert train(settings, DP, f"output_dir={tmp_path}/whole") == train(settings, DP, "train.steps=1") == 0
    newest, interrupted_saves = 1, 0
    for kill in range(kills):
        done = threading.Event()
        delay = rng.uniform(0, 0.05 if kill % 2 else 0.6)
        killer = threading.Thread(target=_kill_a_rank, args=(folder, delay, kill % 2, done))
        killer.start()
        with pytest.raises(DgpoError, match="killed by SIGKILL"):
            train(settings, DP, prepare=_die_in_the_fourth_step_at_the_latest)
        done.set()
        killer.join()
        interrupted_saves += any(folder.glob("checkpoints/.step-*"))
        checkpoint = CheckpointStore(folder).latest(pytest.fail)
        assert checkpoint.step >= newest
        newest = checkpoint.step
    assert interrupted_saves >= kills // 6 and newest > 1
    assert train(settings, DP) == 0
    assert_same_run(folder, tmp_path / "whole")
