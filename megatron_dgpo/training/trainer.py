"""The training loop, which every rank runs.

prompts -> rollout -> reward -> advantages -> packed micro-batches
        -> reference forward -> policy forward -> vocabulary-parallel head
        -> credit weights -> clipped loss -> backward -> optimizer -> weights back to the rollout engine
"""

from collections.abc import Sequence
from functools import partial
from itertools import chain

from torch import Tensor

from megatron_dgpo.algorithm.advantages import overlong_penalty
from megatron_dgpo.algorithm.objective import loss_weights
from megatron_dgpo.batching.microbatch import MicroBatch
from megatron_dgpo.head.stats import HeadStats
from megatron_dgpo.job import Job
from megatron_dgpo.launch.heartbeat import HEARTBEAT
from megatron_dgpo.launch.stopping import STOP, Stopped
from megatron_dgpo.launch.world import World
from megatron_dgpo.mcore.models import Models, load_models
from megatron_dgpo.mcore.process_groups import init_process_groups
from megatron_dgpo.monitoring.metrics import StepMetrics
from megatron_dgpo.monitoring.performance import performance, profiled, reset_peak_memory
from megatron_dgpo.monitoring.run_log import RunLog
from megatron_dgpo.objectives.base import token_losses
from megatron_dgpo.objectives.credit_rule import CreditRule
from megatron_dgpo.objectives.ppo import CriticBaseline, GroupBaseline
from megatron_dgpo.samples import Group, WeightedSample
from megatron_dgpo.training.exports import Exports
from megatron_dgpo.training.guards import Guards
from megatron_dgpo.training.recompute import choose_recompute
from megatron_dgpo.training.saver import Saver
from megatron_dgpo.training.sources import Sources, open_sources


def train(job: Job, world: World) -> None:
    job = job.verified(world)
    config = job.config
    if budget := config.train.time_budget_minutes:
        STOP.deadline = job.started + 60 * budget
    with RunLog(job, world) as log, init_process_groups(config.parallel, world.device, config.seed) as pg:
        with HEARTBEAT.phase("loading the models"):
            models = load_models(job.policy, job.reference, choose_recompute(job, world, log.say), pg, job.critic)
        saver = Saver(job, models, world, log)
        saver.restore()
        with open_sources(job, models, world, log.say) as sources:
            Trainer(job, world, models, sources, log).run(saver)


class Trainer:
    def __init__(self, job: Job, world: World, models: Models, sources: Sources, log: RunLog) -> None:
        self.job, self.config, self.world, self.log = job, job.config, world, log
        self.rollouts, self.held_out, self.refresh = sources
        self.models, self.policy, self.reference = models, models.policy, models.reference
        self.parts, self.credit = job.config.algorithm.parts, CreditRule(job.config, job.policy.shape.vocab_size)
        self.baseline = CriticBaseline(job.config, models.critic) if models.critic else GroupBaseline(job.config)
        self.guards, self.exports = Guards(job.config, log.say), Exports(job, models, world, log)

    def run(self, saver: Saver) -> None:
        steps = self.config.train.steps
        if checkpoint := self.job.checkpoint:
            self.rollouts.seek(checkpoint.state["data"])
            self.credit.tau = checkpoint.state["tau"]
        progress = {}
        try:
            for step in range(self.models.version + 1, steps + 1):
                self.world.check_stop()
                self.evaluate(step - 1)
                with HEARTBEAT.phase(f"step {step}"):
                    metrics = self.step(step)
                self.credit.end_step(metrics)
                self.models.version, progress = step, {"data": self.rollouts.position(), "tau": self.credit.tau}
                self.log.step(step, metrics)
                self.guards.check_step(step, metrics)
                saver.wait(block=False)
                self.exports.after_step(step)
                if step == steps or step % self.config.checkpoint.every == 0:
                    saver.save(progress)
            saver.wait()
            self.exports.last()
            self.evaluate(steps)
            self.log.end("finished")
        except Stopped as reason:  # never between a step's updates, so the policy is that of the last whole step
            saver.save(progress)
            saver.wait()
            self.log.end("stopped")
            self.log.say(f"stopped by {reason} after step {self.models.version}; the same command goes on from there")

    def step(self, step: int) -> dict[str, float]:
        settings, lr = self.config.train, self.config.learning_rate(step)
        scheduled = self.credit.begin_step(step) | {"lr": lr}
        metrics = StepMetrics(self.world, counts_tokens=self.policy.pg.leads)
        with metrics.timing("rollout"):
            collected = self.rollouts.collect(step)
        groups = collected.groups
        self.log.rollouts(step, collected)
        reset_peak_memory(self.world.device)

        size = settings.prompts_per_update or len(groups)
        updates = [self.pack(groups[start : start + size]) for start in range(0, len(groups), size)]
        self.baseline.begin_step(list(chain(*updates)), metrics)
        with metrics.timing("old_logprobs"), HEARTBEAT.phase("old log-probabilities"):
            if self.config.algorithm.old_logprobs == "trainer" and updates[1:]:
                # The first update's own forward pass runs on the old weights.
                self.policy.keep_old_logprobs(list(chain(*updates[1:])))
        with self.log.token_credit(step, groups) as metrics.tokens, profiled(self.config, self.world, step):
            for number, batches in enumerate(updates, 1):
                with HEARTBEAT.phase(f"update {number} of {len(updates)}"):
                    self.backward(batches, metrics, first_update=number == 1)
                    with metrics.timing("update"):
                        grad_norm = self.policy.step(lr)
                    metrics.end_update(grad_norm)
                    self.guards.check_gradient(step, grad_norm + self.baseline.update(batches, step, metrics))
        if self.models.ema_reference:
            self.models.ema_reference.after_step(step)
        summary = metrics.summary(groups, [self.rewards(group) for group in groups]) | collected.metrics | scheduled
        summary |= self.baseline.summary(step, metrics) | self.policy.expert_load(list(chain(*updates)))
        summary |= self.refresh.metrics if self.refresh else {}
        reserved = self.models.reserved_unallocated
        return summary | performance(self.config, self.policy.shape, self.world, groups, updates, summary, reserved)

    def backward(self, batches: Sequence[MicroBatch], metrics: StepMetrics, first_update: bool) -> None:
        if self.reference:
            with metrics.timing("reference"):
                self.reference.forward(batches)
        with metrics.timing("update"):
            loss = partial(self.loss, metrics=metrics, first_update=first_update)
            self.policy.backward(batches, self.reference, loss)

    def loss(self, batch: MicroBatch, stats: HeadStats, metrics: StepMetrics, first_update: bool) -> Tensor:
        """This micro-batch's part of  -mean_i (1/T) sum_t min(rho_t A w_t, clip(rho_t) A w_t),  or of a baseline's."""
        if first_update:
            batch.old_logprob = stats.logprob.detach()
        old = batch.old_logprob if self.config.algorithm.old_logprobs == "trainer" else batch.sampled_logprob
        assert old is not None
        w = self.credit.weights(batch, stats, old)
        token_loss, clipped = token_losses(self.config.algorithm, batch, stats, old, batch.advantage * w)
        loss = (batch.loss_weight * token_loss).sum()
        metrics.add(batch, stats, loss=loss, weight=w, clipped=clipped)
        return loss

    def rewards(self, group: Group) -> list[float]:
        limit, buffer = self.config.rollout.max_response_tokens, self.config.reward.overlong_buffer
        return [sample.reward + overlong_penalty(sample.spent(limit), limit, buffer) for sample in group]

    def pack(self, groups: Sequence[Group]) -> list[MicroBatch]:
        samples = [sample for group in groups for sample in group]
        advantages = [a for group in groups for a in self.baseline.advantages(self.rewards(group))]
        # The denominators are the whole update's, so no split into ranks or micro-batches can change the gradient.
        lengths = [sample.trained_length for sample in samples]
        weights = loss_weights(lengths, self.parts.aggregation, self.config.rollout.max_response_tokens)
        members = list(map(WeightedSample, samples, advantages, weights))
        # With no advantage, penalty or critic there is no gradient. If that is all of them, one runs for the metrics.
        useful = [one for one in members if one.advantage or self.parts.trains_on_equal_groups]
        return self.policy.pack(useful or members[:1])

    def evaluate(self, step: int) -> None:
        if self.held_out and self.held_out.is_due(step) and step != self.log.last_evaluated:
            with HEARTBEAT.phase(f"evaluation after step {step}"):
                scores = self.held_out.evaluate(step)
                self.exports.after_evaluation(step, scores, self.held_out)  # first: once logged, it is not repeated
                self.log.evaluation(step, scores)
