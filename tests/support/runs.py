"""Train in processes forked from one server that has done the imports, and compare runs."""

from functools import partial

import torch
from support.checkpoints import read_tensors
from support.ranks import redirect, rows, run_ranks

from megatron_dgpo.commands.start import run_job
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.config.schema import ModelConfig, ParallelConfig
from megatron_dgpo.models.files.folder import open_model
from megatron_dgpo.training.job import prepare_job


def train(settings, *overrides, prepare=None):
    """The exit status. `prepare(job)` runs on each rank first."""
    job = prepare_job(make_config(settings, overrides))
    return run_ranks(job.config.parallel.ranks, partial(run_job, job), prepare and partial(prepare, job))


def log_errors(job, path=None):
    """For `prepare`: standard error goes to `path`, or to the file "errors" beside the output folder."""
    redirect(path or job.config.output_dir.parent / "errors", [2])


def log_all(job):
    """For `prepare`: both streams go to the file "log" beside the output folder."""
    redirect(job.config.output_dir.parent / "log")


def untimed(folder, but="time/"):
    measured = ("time/", "perf/", *([but] if isinstance(but, str) else but))
    return [{k: v for k, v in row.items() if not k.startswith(measured)} for row in rows(folder / "metrics.jsonl")]


def assert_same_run(one, other, but="time/"):
    torch.testing.assert_close(read_tensors(one / "hf"), read_tensors(other / "hf"), rtol=0, atol=0)
    assert untimed(one, but) == untimed(other, but)


def load_with_stock_megatron(world, model_path, checkpoint):
    from megatron.core import dist_checkpointing
    from megatron.core.dist_checkpointing import ShardedObject

    from megatron_dgpo.models.mcore.gpt import build_model
    from megatron_dgpo.models.mcore.process_groups import init_process_groups
    from megatron_dgpo.models.mcore.weights import stream_weights

    shape = open_model(model_path).shape
    with init_process_groups(ParallelConfig(tensor=2), world.device, 0) as pg:
        model = build_model(shape, ModelConfig(path="-", dtype="float32"), pg)
        wanted = model[0].sharded_state_dict(metadata={"dp_cp_group": pg.data})
        tensors = {key: value for key, value in wanted.items() if not isinstance(value, ShardedObject)}
        for value in tensors.values() if shape.experts else ():  # its two layer specs name this one differently
            value.key = value.key.replace("mlp.linear_fc1.layer_norm_", "pre_mlp_layernorm.")
        model[0].load_state_dict(dist_checkpointing.load(tensors, checkpoint), strict=False)
        return dict(stream_weights(model, shape, pg))
