"""A live run never writes into a folder that is no longer its own, and says so once."""

import ctypes
import shutil
from functools import partial

import pytest
import torch
from support.marks import repeat
from support.ranks import on_ranks
from support.runs import log_errors, train
from support.scenario import random_rollouts, replay_settings
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from megatron_dgpo.checkpoints.best import BestPolicy
from megatron_dgpo.checkpoints.lock import claimed
from megatron_dgpo.checkpoints.publish import atomic_folder
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rollout.replay import record
from megatron_dgpo.runtime.jsonl import append_jsonl, replace_text
from megatron_dgpo.runtime.writing import OWNER
from megatron_dgpo.training.job import check_job
from megatron_dgpo.training.monitoring.tensorboard_sink import TensorBoardSink


@pytest.fixture
def settings(tmp_path):
    return replay_settings(tmp_path, random_rollouts(steps=2, groups=2)) | {"checkpoint": {"every": 1}}


def move(run):
    run.rename(run.with_name("moved"))


def take(run):
    """Another job starts at the same path."""
    move(run)
    run.mkdir()
    (run / OWNER).write_text("another job's")


def copy_back(run):
    move(run)
    shutil.copytree(run.with_name("moved"), run)


def export(run):
    with atomic_folder(run / "exports/step-000001"):
        pass


WRITES = [
    lambda run: append_jsonl(run / "metrics.jsonl", [{"step": 1}]),
    lambda run: replace_text(run / "status", ["finished"]),
    lambda run: record(run / "rollouts.jsonl", 1, []),
    lambda run: TensorBoardSink(run / "tensorboard", 0, print),
    lambda run: BestPolicy(run).promote(),
    export,
]


@pytest.mark.parametrize(
    ("lose", "fate"),
    [(shutil.rmtree, "removed or moved"), (move, "moved"), (take, "another job"), (copy_back, "a copy")],
)
def test_every_kind_of_write_notices_first(tmp_path, lose, fate):
    with claimed(run := tmp_path / "run"):
        lose(run)
        before = set(tmp_path.rglob("*"))
        for write in WRITES:
            with pytest.raises(DgpoError, match=f"{fate} while this job was running"):
                write(run)
        assert set(tmp_path.rglob("*")) == before


def _before(method, action, job):
    """Rank 0 calls `action(folder)` when the ranks first reach `method`."""
    from megatron_dgpo.training import checkpoint_saver as saver
    from megatron_dgpo.training.exports import Exports
    from megatron_dgpo.training.monitoring.run_log import RunLog

    log_errors(job)
    owner = {"step": RunLog, "snapshot": saver, "last": Exports, "end": RunLog}[method]
    real = getattr(owner, method)

    def first(*args):
        setattr(owner, method, real)
        if torch.distributed.get_rank() == 0:
            action(job.config.output_dir)
        torch.distributed.barrier()
        return real(*args)

    setattr(owner, method, first)


@pytest.mark.parametrize(
    ("method", "ranks"),
    [("snapshot", 2), *(repeat(method, 1) for method in ("step", "last", "end"))],
)
def test_a_run_whose_folder_is_taken_ends_with_one_error_and_leaves_it_alone(settings, tmp_path, method, ranks):
    assert train(settings, f"parallel.data={ranks}", prepare=partial(_before, method, take)) == 1
    (error,) = (tmp_path / "errors").read_text().splitlines()
    assert error.startswith(f"error: output_dir {tmp_path}/run now belongs to another job")
    assert [path.name for path in tmp_path.glob("run/*")] == [OWNER]


def _empty(run):
    for path in run.glob("[!.]*"):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def _make_read_only(run):
    """Root may write anywhere, so the calling thread also gives up its capabilities."""
    for path in (*run.rglob("*"), run):
        path.chmod(path.stat().st_mode & ~0o222)
    version_3_of_this_thread, none = (ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()
    assert ctypes.CDLL(None).capset(version_3_of_this_thread, none) == 0


@pytest.mark.parametrize(("action", "message"), [(_empty, "was emptied"), (_make_read_only, "Make it writable")])
def test_an_emptied_or_read_only_folder_is_one_error(settings, tmp_path, action, message):
    assert train(settings, prepare=partial(_before, "step", action)) == 1
    (error,) = (tmp_path / "errors").read_text().splitlines()
    assert message in error and f"{tmp_path}/run" in error


def _refusals(world, settings):
    config, errors = make_config(settings), []
    _make_read_only(config.output_dir)
    for name in (".", "checkpoints", "metrics.jsonl"):
        with pytest.raises(DgpoError) as error:
            check_job(config)
        errors.append(str(error.value))
        (config.output_dir / name).chmod(0o755)
    return errors


def test_what_is_read_only_is_named_before_any_model_loads(settings, tmp_path):
    (tmp_path / "run/checkpoints").mkdir(parents=True)
    (tmp_path / "run/metrics.jsonl").touch()
    folder, checkpoints, metrics = on_ranks(1, _refusals, settings)[0]
    assert "run is not a writable folder" in folder
    assert "checkpoints: it is read-only" in checkpoints and "metrics.jsonl: it is read-only" in metrics


def test_tensorboard_starts_anew_when_deleted_and_warns_once_when_it_cannot(tmp_path):
    board, said = tmp_path / "tensorboard", []
    sink = TensorBoardSink(board, 0, said.append)
    shutil.rmtree(board)
    sink.write(2, {"loss": 0.5})
    assert [event.step for event in EventAccumulator(str(board)).Reload().Scalars("loss")] == [2] and not said
    shutil.rmtree(board)
    board.touch()
    sink.write(3, {"loss": 0.5}), sink.write(4, {"loss": 0.5})
    assert len(said) == 1 and "metrics.jsonl still gets every step" in said[0]
