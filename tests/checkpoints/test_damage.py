"""Damaged bytes are never trained on or exported, and no file of a checkpoint can run code."""

import os
import pickle
import resource
import shutil
import threading
import time
from functools import partial

import pytest
import torch
from checkpoints.spoiling import MakesFolder, flip, reseal
from support import ROOT
from support.ranks import on_ranks
from support.runs import assert_same_run, log_all, log_errors, train
from support.scenario import random_rollouts, replay_settings

from megatron_dgpo.checkpoints import manifest
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.convert import convert
from megatron_dgpo.models.files.folder import newest_policy, open_model
from megatron_dgpo.models.files.index import read_index
from megatron_dgpo.runtime.heartbeat import HEARTBEAT
from megatron_dgpo.runtime.placement import Placement
from megatron_dgpo.training.job import check_job, prepare_job

NEWEST = "checkpoints/step-000002"
SHARDS = ["__0_0.distcp", "__1_0.distcp"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory, tiny_model):
    """Trains two steps on two ranks, with a checkpoint after each."""
    folder = tmp_path_factory.mktemp("damage")
    settings = replay_settings(folder, random_rollouts(steps=2, groups=2))
    settings |= {"checkpoint": {"every": 1}, "parallel": {"data": 2}}
    shutil.copy(tiny_model / "tokenizer.json", settings["model"]["path"])
    assert train(settings) == 0
    return settings, folder / "run"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def flip_a_weight(folder):
    """Returns the name of the shard."""
    block = read_index(folder)["decoder.layers.mlp.linear_fc2.weight"].blocks[-1]
    data = bytearray((folder / block.file).read_bytes())
    data[block.offset + block.length // 2] ^= 1
    (folder / block.file).write_bytes(data)
    return block.file


@pytest.mark.parametrize(
    ("name", "after"),
    [
        *((name, None) for name in (".metadata", "common.pt", "metadata.json", "config.json", "tokenizer.json")),
        ("manifest.json", b'"format_version": '),
        ("manifest.json", b'"updates": '),
    ],
)
def test_a_flipped_bit_in_a_small_file_is_named_and_passed_over(copied, name, after):
    settings, folder = copied
    flip(folder / NEWEST / name, after)
    job, notes = check_job(make_config(settings)), []
    assert job.checkpoint.step == 1 and f"step-000002 is damaged: {name}" in job.notes[0]
    assert newest_policy(str(folder), notes.append) == str(job.checkpoint.path) and notes == job.notes[:1]
    with pytest.raises(DgpoError, match=name):
        open_model(str(folder / NEWEST))


def _slow_disk(job):
    """The write goes on only once rank 0 waits for it, and that wait must be safe from stall detection."""
    log_all(job)
    real = os.fsync

    def fsync(descriptor):
        deadline = time.monotonic() + 60
        while (
            threading.current_thread() is not threading.main_thread() and "writing the checkpoint" not in HEARTBEAT.name
        ):
            assert time.monotonic() < deadline
            time.sleep(0.01)
        if "writing the checkpoint" in HEARTBEAT.name:
            print(f"synced with a grace of {HEARTBEAT.grace_minutes}", flush=True)
        real(descriptor)

    if torch.distributed.get_rank() == 0:
        os.fsync = fsync


def test_a_flipped_bit_in_a_shard_is_named_and_the_previous_checkpoint_is_used(finished, copied, tmp_path):
    settings, folder = copied
    flip(folder / NEWEST / SHARDS[1])
    for name in ("common.pt", "metadata.json", "config.json", "tokenizer.json"):  # none may be unpickled
        torch.save(MakesFolder(tmp_path / "ran"), folder / "checkpoints/step-000001" / name)
    reseal(folder / "checkpoints/step-000001")
    assert train(settings, prepare=_slow_disk) == 0
    log = (tmp_path / "log").read_text()
    assert f"synced with a grace of {make_config(settings).parallel.timeout_minutes}\n" in log
    assert not (tmp_path / "ran").exists()
    assert log.count(f"step-000002 is damaged: {SHARDS[1]} does not match") == 1
    assert "resuming after step 1" in log and "resuming after step 2" not in log
    assert (folder / "checkpoints/damaged-step-000002").is_dir()
    assert_same_run(folder, finished[1])


def test_if_all_are_spoiled_the_run_is_refused_and_nothing_changes(copied, tmp_path):
    settings, folder = copied
    for path, name in zip(folder.glob("checkpoints/*"), SHARDS, strict=True):
        flip(path / name)
    before = contents(folder)
    assert train(settings, prepare=log_errors) == 1
    (error,) = (tmp_path / "errors").read_text().splitlines()
    assert "step-000002 is damaged" in error and "no whole one to resume from" in error
    assert contents(folder) == before


def _hashed_shards(world, settings):
    names, real = [], manifest.file_checksum
    manifest.file_checksum = lambda path: names.append(path.name) or real(path)
    job = prepare_job(make_config(settings), Placement(world.rank, world.size, world.rank, world.size))
    early = list(names)
    return job.verified(world).checkpoint.step, early, [name for name in names if name in SHARDS]


def test_each_rank_hashes_its_share_and_none_before_they_have_met(copied):
    steps, early, shards = zip(*on_ranks(2, _hashed_shards, copied[0]), strict=True)
    assert steps == (2, 2) and shards == ([SHARDS[0]], [SHARDS[1]])
    assert ".metadata" in early[0] and not set(SHARDS) & set(early[0]) and early[1] == []


def _rank_one_runs_out_of_space(job):
    log_errors(job)
    if torch.distributed.get_rank() == 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))


def test_a_failed_write_on_another_rank_ends_the_run_with_one_error(finished, tmp_path):
    assert train(finished[0], f"output_dir={tmp_path}/run", prepare=_rank_one_runs_out_of_space) == 1
    (error,) = (tmp_path / "errors").read_text().splitlines()
    assert error.startswith("error: cannot write the checkpoint of step 1")
    assert f"rank 1 could not write {SHARDS[1]}" in error and "too large" in error
    assert not list(tmp_path.glob("run/checkpoints/*"))


def test_resuming_runs_no_code_from_the_index(copied, tmp_path):
    settings, folder = copied
    (folder / NEWEST / ".metadata").write_bytes(pickle.dumps(MakesFolder(tmp_path / "ran")))
    reseal(folder / NEWEST)
    assert train(settings, "parallel.data=1", prepare=log_errors) == 1
    assert "not a checkpoint's index: it refers to posix.mkdir" in (tmp_path / "errors").read_text()
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("source", ["run", "checkpoint", "converted", "format-1"])
def test_spoiled_weights_are_not_converted(copied, tmp_path, source):
    settings, run = copied
    folder = run / NEWEST if source in ("run", "checkpoint") else tmp_path / source
    if source == "converted":
        convert(settings["model"]["path"], folder)
    if source == "format-1":
        shutil.copytree(ROOT / "tests/released/format-1/converted", folder)
    name = flip_a_weight(folder)
    with pytest.raises(DgpoError, match=f"{name} is damaged: a block of decoder.layers.mlp.linear_fc2.weight"):
        convert(str(run if source == "run" else folder), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_spoiled_weights_are_not_trained_from(copied, tmp_path):
    settings, folder = copied
    name = flip_a_weight(folder / NEWEST)
    overrides = f"model.path={folder / NEWEST}", f"output_dir={tmp_path}/new", "parallel.data=1"
    assert train(settings, *overrides, prepare=partial(log_errors, path=tmp_path / "errors")) == 1
    (error,) = (tmp_path / "errors").read_text().splitlines()
    assert f"{name} is damaged" in error


def test_an_export_stands_for_its_run_only_with_a_warning(copied):
    folder, notes = copied[1], []
    shutil.rmtree(folder / "checkpoints")
    assert newest_policy(str(folder), notes.append) == str(folder / "hf") and "no checksums" in notes[0]
