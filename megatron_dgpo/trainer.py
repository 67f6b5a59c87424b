"""The training loop, which every rank runs.

prompts -> rollout -> reward -> advantages -> packed micro-batches
        -> reference forward -> policy forward -> vocabulary-parallel head
        -> credit weights -> clipped loss -> backward -> optimizer -> weights back to the rollout engine
"""

import math
from collections import deque
from collections.abc import Sequence

from torch import Tensor

from megatron_dgpo import packing
from megatron_dgpo.algorithm.advantages import group_advantages
from megatron_dgpo.algorithm.credit import credit_weights
from megatron_dgpo.algorithm.objective import clipped_loss
from megatron_dgpo.engine.groups import Groups, megatron_groups
from megatron_dgpo.engine.policy import Policy
from megatron_dgpo.engine.reference import Reference
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.head.stats import TokenStats
from megatron_dgpo.job import Job
from megatron_dgpo.microbatch import MicroBatch, make_microbatch
from megatron_dgpo.models.export import write_folder
from megatron_dgpo.report.metrics import StepMetrics
from megatron_dgpo.report.run_log import RunLog
from megatron_dgpo.rollout.engines import open_rollouts
from megatron_dgpo.samples import Group
from megatron_dgpo.world import World


def train(job: Job, world: World) -> None:
    with RunLog(job, world) as log, megatron_groups(job.config.parallel, world.device, job.config.seed) as groups:
        Trainer(job, world, groups, log).run()


class Trainer:
    def __init__(self, job: Job, world: World, groups: Groups, log: RunLog) -> None:
        self.job, self.config, self.world, self.groups, self.log = job, job.config, world, groups, log
        self.policy = Policy(job.policy, job.config, groups)
        self.reference = Reference(job.reference, job.config.model, groups)
        self.rollouts = open_rollouts(job, self.policy, world)
        self.skipped_in_a_row = 0

    def run(self) -> None:
        steps = self.config.train.steps
        self.evaluate(0)
        for step in range(1, steps + 1):
            self.log.step(step, self.step(step))
            if step == steps or step % (self.config.eval.every or steps) == 0:
                self.evaluate(step)
        self.export()

    def step(self, step: int) -> dict[str, float]:
        settings = self.config.train
        lr = settings.lr * min(1, step / max(1, settings.warmup_steps))
        metrics = StepMetrics(self.world, counts_tokens=self.groups.tensor.rank() == 0)
        with metrics.timing("rollout"):
            groups = self.rollouts.collect(step)
        self.log.rollouts(step, groups)

        size = settings.prompts_per_update or len(groups)
        updates = [self.pack(groups[start : start + size]) for start in range(0, len(groups), size)]
        with metrics.timing("old_logprobs"):
            for batches in updates[1:]:  # the first update's own forward pass runs on the old weights
                self.policy.keep_old_logprobs(batches)
        for batches in updates:
            with metrics.timing("reference"):
                self.reference.forward(batches)
            with metrics.timing("update"):
                self.policy.backward(batches, self.reference, lambda batch, stats: self.loss(batch, stats, metrics))
                grad_norm = self.policy.step(lr)
            metrics.end_update(grad_norm)
            self.watch_gradient(step, grad_norm)
        return metrics.summary(groups) | {"lr": lr}

    def loss(self, batch: MicroBatch, stats: TokenStats, metrics: StepMetrics) -> Tensor:
        """This micro-batch's part of  -mean_i (1/T) sum_t min(rho_t A w_t, clip(rho_t) A w_t)."""
        algorithm = self.config.algorithm
        w = credit_weights(
            stats.hellinger,
            stats.entropy,
            batch.response_lengths,
            vocab_size=self.job.policy.shape.vocab_size,
            tau=algorithm.tau,
            kappa=algorithm.kappa,
            entropy_norm=algorithm.entropy_norm,
        )
        old_logprob = stats.logprob.detach() if batch.old_logprob is None else batch.old_logprob
        token_loss, clipped = clipped_loss(
            stats.logprob, old_logprob, batch.advantage * w, clip_low=algorithm.clip_low, clip_high=algorithm.clip_high
        )
        loss = (batch.share * token_loss).sum()
        metrics.add(batch, stats, loss=loss, weight=w, clipped=clipped, old_logprob=old_logprob)
        return loss

    def pack(self, groups: Sequence[Group]) -> list[MicroBatch]:
        """This rank's micro-batches of one update."""
        samples = [sample for group in groups for sample in group]
        advantages = [a for group in groups for a in group_advantages([sample.reward for sample in group])]
        # The denominators are the whole update's, so no split into ranks or micro-batches can change the gradient.
        shares = [1 / (len(samples) * len(sample.response_ids)) for sample in samples]
        # A response with no advantage has no gradient. If that is all of them, one runs so that there are metrics.
        useful = [index for index, advantage in enumerate(advantages) if advantage] or [0]
        data, multiple = self.groups.data, self.groups.token_multiple
        mine = [
            useful[n] for n in packing.share_out([samples[i].input_length for i in useful], data.size())[data.rank()]
        ]
        budget = self.config.train.max_tokens_per_microbatch // multiple * multiple
        plan = packing.pack([samples[i].input_length for i in mine], budget, at_least=self.groups.pipeline.size())
        return [
            make_microbatch([(samples[i], advantages[i], shares[i]) for i in members], multiple, self.world.device)
            for members in [[mine[n] for n in batch] for batch in plan] or [[]]
        ]

    def watch_gradient(self, step: int, grad_norm: float) -> None:
        self.skipped_in_a_row = 0 if math.isfinite(grad_norm) else self.skipped_in_a_row + 1
        if self.skipped_in_a_row:
            self.log.say(f"warning: step {step}: the gradient is not finite, so all ranks skipped this update")
        if self.skipped_in_a_row >= self.config.train.max_skipped_updates:
            raise DgpoError(
                f"the gradient was not finite in {self.skipped_in_a_row} updates in a row (train.max_skipped_updates); "
                "check the weights of both models for NaN, or lower train.lr"
            )

    def evaluate(self, step: int) -> None:
        if self.config.data.eval:
            self.log.evaluation(step, self.rollouts.evaluate(step))

    def export(self) -> None:
        target = self.config.output_dir / "hf"
        if self.world.rank == 0:
            write_folder(self.policy.weights(), self.job.policy, self.config.model.dtype, target)
        elif self.groups.data.rank() == 0:
            deque(self.policy.weights(), maxlen=0)  # hand this rank's shards to rank 0
        self.log.say(f"exported the policy to {target}")
