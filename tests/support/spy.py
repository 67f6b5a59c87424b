"""Run the real trainer and write down what each update saw and did."""

import io

import torch
from support.ranks import on_ranks

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.training.job import prepare_job


def spy_on(settings, overrides=(), prepare=None):
    """Rank 0's record of each update: whole gradients, whole weights afterwards, token statistics of all ranks.

    `prepare()` runs on each rank first.
    """
    return spy_on_each(settings, [overrides], prepare)[0]


def spy_on_each(settings, each, prepare=None):
    """Several runs of one layout, which share their processes."""
    jobs = [prepare_job(make_config(settings, overrides)) for overrides in each]
    return on_ranks(jobs[0].config.parallel.ranks, _spy, jobs, prepare)[0]


def gather_tensors(world, value):
    """From torch 2.16 on, a process that has imported Megatron cannot unpickle a plain pickle of a tensor."""
    torch.save(value, saved := io.BytesIO())
    return [torch.load(io.BytesIO(one)) for one in world.gather(saved.getvalue())]


def _spy(world, jobs, prepare):
    from megatron_dgpo.models.mcore.policy import Policy
    from megatron_dgpo.training import trainer

    updates, tokens, real_loss, real_step = [], {}, trainer.Trainer.loss, Policy.step

    def loss(self, batch, stats, **options):
        result = real_loss(self, batch, stats, **options)
        seen = vars(stats) | ({} if batch.old_logprob is None else {"ratio": (stats.logprob - batch.old_logprob).exp()})
        columns = {name: value.detach().cpu().split(batch.response_lengths) for name, value in seen.items()}
        for n, targets in enumerate(batch.targets.split(batch.response_lengths) if batch.response_lengths else ()):
            tokens[tuple(targets.tolist())] = {name: parts[n] for name, parts in columns.items()}
        return result

    def step(self, lr):
        gradients = {name: x.cpu() for name, x in self.gradients()}
        norm = real_step(self, lr)
        ends = self.pg.first_stage or self.pg.last_stage
        # Asking for the weights completes a gather that is otherwise left to the next forward pass.
        end = self.model[-1 if self.pg.last_stage else 0]
        weights = {name: tensor.cpu() for name, tensor in self.weights()}
        table = end.shared_embedding_or_output_weight().detach().cpu() if self.shape.tied and ends else None
        updates.append(
            {
                "gradients": gradients,
                "grad_norm": norm,
                "weights": weights,
                "adapter": {name: x.cpu() for name, x in self.adapter().tensors.items()} if self.shape.lora else None,
                "tokens": {key: value for share in gather_tensors(world, tokens) for key, value in share.items()},
                "tied_copies": gather_tensors(world, (self.pg.tensor.rank(), table)),
            }
        )
        tokens.clear()
        return norm

    trainer.Trainer.loss, Policy.step = loss, step
    if prepare:
        prepare()
    runs = []
    for job in jobs:
        trainer.train(job, world)
        runs.append(updates[:])
        updates.clear()
    return runs
