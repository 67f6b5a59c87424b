"""No call to the Hugging Face hub, to scontrol or to Weights & Biases waits without a bound."""

import json
import os
import sys
import threading
import time
from contextlib import closing
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from types import SimpleNamespace

import pytest
from huggingface_hub import constants
from support.hub import PIECE, StandInHub
from support.ranks import PRELOAD, free_port, redirect

from megatron_dgpo.commands.start import start_ranks
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.data.sources import find_files
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.folder import open_model, read_architecture
from megatron_dgpo.runtime import hub as client
from megatron_dgpo.runtime import placement, rank
from megatron_dgpo.runtime.heartbeat import HEARTBEAT
from megatron_dgpo.runtime.preload import prepare_ranks
from megatron_dgpo.training.monitoring import wandb_sink

DATA = {"train-0.jsonl": b'{"prompt": "a"}\n', "train-1.jsonl": b'{"prompt": "b"}\n', "load.py": b"raise SystemExit"}
SETTINGS = {"output_dir": "run", "model": {"path": "org/tiny"}, "data": {"train": ["org/sums"]}}


def point_at(url, home, patch):
    """huggingface_hub reads its variables at import, so this process needs the constants and its children the rest."""
    for name, value in {"HF_ENDPOINT": url, "HF_HOME": home, "HF_HUB_OFFLINE": 0, "NO_PROXY": "127.0.0.1"}.items():
        patch.setenv(name, str(value))
    values = {"ENDPOINT": url, "HF_HUB_CACHE": f"{home}/hub", "HF_HUB_OFFLINE": False, "HF_HUB_ETAG_TIMEOUT": 20}
    values["HUGGINGFACE_CO_URL_TEMPLATE"] = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, url)
    for name, value in values.items():
        patch.setattr(constants, name, value)
    patch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)


@pytest.fixture
def hub(tiny_model, tmp_path, monkeypatch):
    with closing(StandInHub()) as hub:
        hub.model = {path.name: path.read_bytes() for path in tiny_model.iterdir()}
        hub.publish("org/tiny", hub.model)
        hub.publish("org/sums", DATA)
        point_at(hub.url, tmp_path, monkeypatch)
        new_job()
        yield hub
    new_job()


def new_job():
    client.HUB.__init__()


def cache(hub, home, repo="org/tiny", only=None):
    """Caches the newest revision as a client does that keeps no list of files."""
    folder = home / "hub" / f"{'model' if repo == 'org/tiny' else 'dataset'}s--{repo.replace('/', '--')}"
    snapshot = folder / "snapshots" / hub.newest[repo]
    for part in (snapshot, folder / "refs"):
        part.mkdir(parents=True)
    (folder / "refs/main").write_text(snapshot.name)
    for name, data in hub.revisions[snapshot.name].items():
        if not only or name in only:
            (snapshot / name).write_bytes(data)
    return snapshot


def fail(hub, behavior, monkeypatch):
    hub.api = behavior
    if behavior in ("silent", "trickling"):
        monkeypatch.setattr(constants, "HF_HUB_ETAG_TIMEOUT", 0.1)
    elif behavior == "closed":
        hub.close()


def read_data(source="org/sums"):
    return find_files(Path(source), False, print)


@pytest.mark.parametrize(
    ("behavior", "cause"),
    [("silent", "no answer"), ("trickling", "no answer"), ("closed", "refused"), *((n, n) for n in (401, 403, 503))],
)
def test_a_cached_copy_stands_in_for_a_failing_hub(hub, tmp_path, monkeypatch, capsys, behavior, cause):
    model, data = cache(hub, tmp_path), cache(hub, tmp_path, "org/sums")
    fail(hub, behavior, monkeypatch)
    assert open_model("org/tiny").path == open_model("org/tiny").path == model
    assert read_data() == [data / "train-0.jsonl", data / "train-1.jsonl"]
    first, second = capsys.readouterr().err.splitlines()
    assert first.startswith("warning: ") and str(cause) in first and "org/tiny" in first and "org/sums" in second
    assert len(hub.revision_requests()) <= (2 if isinstance(behavior, int) else 1)


def test_a_huge_timeout_in_the_environment_does_not_hold_up_a_cached_model(hub, tmp_path, monkeypatch):
    model, hub.api = cache(hub, tmp_path), "silent"
    monkeypatch.setattr(constants, "HF_HUB_ETAG_TIMEOUT", 10**9)
    monkeypatch.setattr(client, "_MAX_SECONDS_IF_CACHED", 0.1)
    assert open_model("org/tiny").path == model


def test_offline_mode_asks_nothing_and_says_nothing(hub, tmp_path, monkeypatch, capsys):
    model = cache(hub, tmp_path)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert open_model("org/tiny").path == model
    with pytest.raises(DgpoError, match="HF_HUB_OFFLINE is set"):
        read_data()
    assert (hub.requests, capsys.readouterr().err) == ([], "")


def test_a_silent_hub_and_an_empty_cache_give_the_cause_and_the_remedy(hub, monkeypatch):
    fail(hub, "silent", monkeypatch)
    for read in (partial(open_model, "org/tiny"), read_data):
        with pytest.raises(DgpoError, match=r"no answer came within 0.1 s.* has no copy\. .*give its folder"):
            read()


@pytest.mark.parametrize("index", [None, {"weight_map": {"a": "model-1.safetensors"}}])
def test_a_cache_without_all_the_weights_serves_only_the_architecture(hub, tmp_path, index):
    snapshot, hub.api = cache(hub, tmp_path, only=["config.json"]), 403
    if index:
        (snapshot / "model.safetensors.index.json").write_text(json.dumps(index))
    assert read_architecture("org/tiny")[1].layers == 2
    with pytest.raises(DgpoError, match=r"HTTP 403 Forbidden.* has an incomplete copy"):
        open_model("org/tiny")


@pytest.mark.parametrize("alone", [False, True])
def test_a_repository_with_an_adapter_is_refused_before_its_weights_are_downloaded(hub, alone):
    adapter = {"adapter_config.json": b"{}"}
    hub.publish("org/tiny", adapter if alone else hub.model | {"lora/adapter_config.json": b"{}"})
    with pytest.raises(DgpoError, match="model org/tiny: it holds an adapter"):
        open_model("org/tiny")
    assert not any(path.endswith(".safetensors") for path in hub.requests)


def test_a_data_set_is_downloaded_and_a_part_of_it_is_not_taken_for_the_whole(hub):
    (path,) = read_data("org/sums/train-0.jsonl")
    assert [one.name for one in path.parent.iterdir()] == ["train-0.jsonl"]
    new_job()
    hub.api = 403
    assert read_data("org/sums/train-0.jsonl") == [path]
    with pytest.raises(DgpoError, match="has an incomplete copy"):
        read_data()


def test_a_new_revision_that_cannot_be_downloaded_leaves_the_cached_one_in_use(hub, tmp_path):
    old = cache(hub, tmp_path)
    config = json.loads(hub.model["config.json"]) | {"num_hidden_layers": 4}
    hub.publish("org/tiny", hub.model | {"config.json": json.dumps(config).encode()})
    assert read_architecture("org/tiny")[1].layers == 4
    hub.files = 403
    model = open_model("org/tiny")
    assert (model.path, model.shape.layers) == (old, 2)


def test_a_slow_download_outlasts_the_timeout_and_keeps_the_heartbeat_alive(hub, monkeypatch):
    hub.files, data = "slow", b"x" * 30 * PIECE  # this takes 1.5 seconds
    hub.publish("org/sums", {"train.jsonl": data})
    monkeypatch.setattr(constants, "HF_HUB_DOWNLOAD_TIMEOUT", 1)
    monkeypatch.setattr(constants, "DOWNLOAD_CHUNK_SIZE", PIECE)
    before = HEARTBEAT.beats
    assert read_data()[0].read_bytes() == data and HEARTBEAT.beats >= before + 30


@pytest.mark.parametrize("route", ["listing", "files"])
def test_the_cached_revision_is_used_if_the_hub_falls_silent_after_naming_a_new_one(hub, tmp_path, monkeypatch, route):
    old = cache(hub, tmp_path)
    hub.publish("org/tiny", hub.model | {"README.md": b"new"})
    setattr(hub, route, "silent")
    monkeypatch.setattr(constants, "HF_HUB_ETAG_TIMEOUT", 0.1)
    monkeypatch.setattr(client, "call_within", lambda _, ask: ask())  # a busy machine may take longer for this answer
    monkeypatch.setattr("huggingface_hub.file_download._ETAG_RETRY_TIMEOUT", 0.1)
    monkeypatch.setattr(time, "sleep", lambda _: None)  # the library waits between its retries
    assert open_model("org/tiny").path == old
    asked = len(hub.requests)
    with pytest.raises(DgpoError, match="has no copy"):
        read_data()
    assert len(hub.requests) == asked  # after one timeout, the job does not wait for the hub again


def test_a_whole_copy_of_the_current_revision_needs_no_listing(hub, tmp_path):
    model = cache(hub, tmp_path)
    assert open_model("org/tiny").path == model and hub.requests == ["/api/models/org/tiny"]


def test_a_partial_copy_is_not_taken_for_the_whole_when_the_listing_fails(hub, tmp_path):
    cache(hub, tmp_path, "org/sums", only=["train-0.jsonl"])
    hub.listing = 403
    with pytest.raises(DgpoError, match="has an incomplete copy"):
        read_data()


def _launched_rank(number, port, url, folder, read, overrides):
    redirect(folder / "log")
    os.chdir(folder)
    os.environ.update(RANK=str(number), WORLD_SIZE="2", MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    point_at(url, folder / f"node{number}", pytest.MonkeyPatch())
    rank._CHECKING_MINUTES = 0

    def prepare(config, place):
        path = read(place.rank)
        return lambda world: (folder / f"loaded{world.rank}").write_text(str(path)), config

    start_ranks(lambda: make_config(SETTINGS, overrides), prepare)


def launch(hub, folder, read, *overrides):
    """Runs two ranks as a launcher would, each with its own cache. Returns their exit statuses and their output."""
    prepare_ranks(PRELOAD)
    arguments = free_port(), hub.url, folder, read, overrides
    ranks = [get_context("forkserver").Process(target=_launched_rank, args=(n, *arguments)) for n in range(2)]
    try:
        for process in ranks:
            process.start()
        for process in ranks:
            process.join(120)
        return [process.exitcode for process in ranks], (folder / "log").read_text()
    finally:
        for process in filter(lambda process: process.is_alive(), ranks):
            process.kill()


def _model(_):
    return open_model("org/tiny").path


def _model_on_rank_one(number):
    return _model(number) if number else None


def _hang(_):
    threading.Event().wait()


def test_only_rank_zero_asks_and_a_node_with_an_older_copy_gets_the_same_revision(hub, tmp_path):
    cache(hub, tmp_path / "node1")
    revision = hub.publish("org/tiny", hub.model | {"README.md": b"new"})
    cache(hub, tmp_path / "node0")
    assert launch(hub, tmp_path, _model) == ([0, 0], "")
    assert hub.revision_requests() == ["/api/models/org/tiny"]
    for number in range(2):
        repository = tmp_path / f"node{number}/hub/models--org--tiny"
        assert (tmp_path / f"loaded{number}").read_text() == str(repository / "snapshots" / revision)
        assert (repository / "refs/main").read_text() == revision


@pytest.mark.parametrize(
    ("read", "message"),
    [(_model, "HTTP 403"), pytest.param(_model_on_rank_one, "rank 1 cannot see", marks=pytest.mark.heavy)],
)
def test_launched_ranks_print_one_error(hub, tmp_path, read, message):
    hub.api = 403
    statuses, log = launch(hub, tmp_path, read)
    assert statuses == [1, 1] and log.count("error: ") == 1 and message in log


@pytest.mark.heavy
def test_a_job_that_hangs_while_it_checks_its_inputs_ends(hub, tmp_path):
    statuses, log = launch(hub, tmp_path, _hang, "parallel.stall_minutes=0.07")
    assert statuses == [1, 1] and "the job has stalled" in log and "checking the inputs" in log


def test_a_silent_scontrol_gives_the_remedy(tmp_path, monkeypatch):
    (tmp_path / "scontrol").write_text("#!/bin/sh\nexec sleep 600\n")
    (tmp_path / "scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(placement, "_SCONTROL_SECONDS", 0.1)
    with pytest.raises(DgpoError, match="set MASTER_ADDR"):
        placement._first_host("node[1-2]")


@pytest.mark.parametrize("stuck", ["init", "log", "finish"])
def test_a_run_goes_on_without_a_silent_wandb(tmp_path, monkeypatch, stuck):
    released, said = threading.Event(), []

    def call(name, /, *_, **__):
        if name == stuck:
            released.wait()
        return wandb

    names = ("init", "log", "finish", "define_metric", "Settings")
    wandb = SimpleNamespace(**{name: partial(call, name) for name in names})
    monkeypatch.setitem(sys.modules, "wandb", wandb)
    monkeypatch.setattr(wandb_sink, "_TIMEOUT_SECONDS", 0.2)
    sink = wandb_sink.WandbSink(make_config(SETTINGS | {"output_dir": str(tmp_path)}, []), False, said.append)
    sink.write({"step": 1})
    sink.write({"step": 2})
    sink.close()
    released.set()
    assert len(said) == 1 and "no answer came" in said[0]
