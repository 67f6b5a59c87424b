"""Every rank runs this training loop.

prompts -> rollout -> reward -> advantages -> packed micro-batches
        -> reference forward -> policy forward -> vocabulary-parallel head
        -> credit weights -> clipped loss -> backward -> optimizer -> weight sync to the rollout engine
"""

from collections.abc import Sequence
from functools import partial
from itertools import chain

from torch import Tensor

from megatron_dgpo.algorithm.head.stats import HeadStats
from megatron_dgpo.models.batching.microbatch import MicroBatch
from megatron_dgpo.models.mcore.models import Models, load_models
from megatron_dgpo.models.mcore.process_groups import init_process_groups
from megatron_dgpo.runtime.heartbeat import HEARTBEAT
from megatron_dgpo.runtime.stopping import Stopped
from megatron_dgpo.runtime.world import World
from megatron_dgpo.samples import Group
from megatron_dgpo.training.checkpoint_saver import Saver
from megatron_dgpo.training.constant_parts import ConstantParts
from megatron_dgpo.training.evaluation.grading import ScoringFailed
from megatron_dgpo.training.exports import Exports
from megatron_dgpo.training.guards import Guards
from megatron_dgpo.training.job import Job
from megatron_dgpo.training.monitoring.metrics import StepMetrics
from megatron_dgpo.training.monitoring.performance import performance, profiled, reset_peak_memory
from megatron_dgpo.training.monitoring.run_log import RunLog
from megatron_dgpo.training.objectives.base import make_objective
from megatron_dgpo.training.recompute import choose_recompute
from megatron_dgpo.training.sources import Sources, open_sources


def train(job: Job, world: World) -> None:
    """Loads the models, restores the newest checkpoint if there is one, starts the rollout engine, and trains."""
    job = job.verified(world)
    config = job.config
    with RunLog(job, world) as run_log, init_process_groups(config.parallel, world.device, config.seed) as pg:
        with HEARTBEAT.phase("loading the models"):
            with_recompute = choose_recompute(job, world, run_log.log)
            models = load_models(job.policy, job.reference, with_recompute, pg, job.others)
        saver = Saver(job, models, world, run_log)
        saver.restore()
        with open_sources(job, models, world, run_log.log) as sources:
            Trainer(job, world, models, sources, run_log).run(saver)


class Trainer:
    def __init__(self, job: Job, world: World, models: Models, sources: Sources, run_log: RunLog) -> None:
        self.job, self.config, self.world, self.run_log = job, job.config, world, run_log
        self.rollouts, self.held_out, self.sync_check = sources
        self.models, self.policy, self.reference = models, models.policy, models.reference
        self.objective = make_objective(job.config, models)
        self.guards = Guards(job.config, run_log.log)
        self.exports = Exports(job, models, world, run_log)
        self.constant_parts = ConstantParts(job.config, job.notes, run_log.log)

    def run(self, saver: Saver) -> None:
        """Runs the remaining steps, with their evaluations, checkpoints and exports. After a stop it saves and ends."""
        steps, credit = self.config.train.steps, self.objective.credit
        progress = {}  # the loop's own state, which a checkpoint holds beside the tensors
        if checkpoint := self.job.checkpoint:
            progress = {key: checkpoint.state[key] for key in ("data", "tau")}
            self.rollouts.seek(progress["data"])
            credit.tau = progress["tau"]
        self.world.end_start_up()
        try:
            for step in range(self.models.version + 1, steps + 1):
                self.world.check_stop()
                self.evaluate(step - 1)
                with HEARTBEAT.phase(f"step {step}"):
                    metrics = self.step(step)
                credit.end_step(metrics)
                progress = {"data": self.rollouts.position(), "tau": credit.tau}
                self.models.version = step
                self.run_log.step(step, metrics)
                self.guards.check_step(step, metrics)
                saver.wait(block=False)
                self.exports.after_step(step)
                if step == steps or step % self.config.checkpoint.every == 0:
                    saver.save(progress)
            saver.wait()
            self.exports.last()
            self.evaluate(steps)
            self.run_log.end("finished")
        except (Stopped, ScoringFailed) as reason:  # neither comes after a step's first update, so no step is partial
            if self.held_out:  # the engine may have stayed awake after an evaluation
                self.held_out.give_back()
            saver.save(progress)
            saver.wait()
            if isinstance(reason, ScoringFailed):
                self.world.barrier()  # the first rank to raise ends the others, and rank 0 publishes the checkpoint
                raise
            self.run_log.forget_rollouts(after=self.models.version)
            self.run_log.end("stopped")
            self.run_log.log(
                f"stopped by {reason} after step {self.models.version}; the same command goes on from there"
            )

    def step(self, step: int) -> dict[str, float]:
        """Collects one step's responses, trains on them in one or more updates, and returns the step's metrics."""
        objective, lr = self.objective, self.config.learning_rate(step)
        metrics = StepMetrics(self.world, counts_tokens=self.policy.pg.leads)
        with metrics.timing("rollout"):
            collected = self.rollouts.collect(step)
        groups = objective.trainable(collected.groups)
        self.run_log.rollouts(step, collected, objective.advantages)
        self.constant_parts.check(step, collected.groups)
        reset_peak_memory(self.world.device)
        if not groups:  # even with no gradient, an update would apply momentum and weight decay
            return metrics.summary([], []) | collected.metrics | {"lr": lr}

        updates = self.split_into_updates(collected.groups)
        objective.begin_step(step, list(chain(*updates)), metrics)
        with metrics.timing("old_logprobs"), HEARTBEAT.phase("old log-probabilities"):
            if self.config.algorithm.recomputes_old_logprobs:
                for batches in updates[1:]:  # the first update's own forward pass runs on the old weights
                    self.world.check_stop()
                    self.policy.keep_old_logprobs(batches)
        self.world.check_stop()

        rewards = [objective.rewards(group) for group in groups]
        updates = updates * self.config.train.ppo_epochs  # every epoch repeats the same updates
        with self.run_log.token_credit(step, groups, rewards) as token_credit, profiled(self.config, self.world, step):
            metrics.token_credit = token_credit
            for number, batches in enumerate(updates, 1):
                with HEARTBEAT.phase(f"update {number} of {len(updates)}"):
                    self.backward(batches, metrics, first_update=number == 1)
                    if number == 1 and (len(updates) > 1 or self.models.others):
                        self.world.check_stop()  # no weight has changed yet, so the step can still be abandoned
                    self.optimize(step, lr, batches, metrics)
        self.models.after_step(step)

        summary = metrics.summary(groups, rewards) | collected.metrics
        summary |= objective.summary(step, metrics) | {"lr": lr} | self.policy.expert_load(list(chain(*updates)))
        if self.sync_check:
            summary |= self.sync_check.metrics
        reserved = self.models.reserved_unallocated
        return summary | performance(self.config, self.policy.shape, self.world, groups, updates, summary, reserved)

    def split_into_updates(self, groups: list[Group]) -> list[list[MicroBatch]]:
        """Returns this rank's micro-batches for each optimizer update. An update is what verl calls a mini-batch."""
        size = self.config.train.prompts_per_update or len(groups)
        updates = []
        for start in range(0, len(groups), size):
            if trainable := self.objective.trainable(groups[start : start + size]):
                updates.append(self.pack(trainable))
        return updates

    def pack(self, groups: Sequence[Group]) -> list[MicroBatch]:
        """Computes the advantages of one update's groups, and returns this rank's micro-batches of them."""
        return self.policy.pack(self.objective.select(groups))

    def backward(self, batches: Sequence[MicroBatch], metrics: StepMetrics, first_update: bool) -> None:
        """Runs the reference's forward pass, and then the policy's forward and backward passes."""
        if self.reference:
            with metrics.timing("reference"):
                self.reference.forward(batches)
        with metrics.timing("update"):
            loss = partial(self.loss, metrics=metrics, first_update=first_update)
            self.policy.backward(batches, self.reference, loss, self.objective.head_gradients)

    def loss(self, batch: MicroBatch, stats: HeadStats, metrics: StepMetrics, first_update: bool) -> Tensor:
        """Returns this micro-batch's part of the loss: for DGPO, -mean_i (1/T) sum_t min(rho A w, clip(rho) A w)."""
        if first_update:
            batch.old_logprob = stats.logprob.detach()
        old: Tensor | None
        if not self.objective.spec.uses_reward:  # SFT and distillation have no probability ratio
            old = stats.logprob.detach()
        elif self.config.algorithm.old_logprobs == "trainer":
            old = batch.old_logprob
        else:
            old = batch.sampled_logprob
        assert old is not None
        w = self.objective.credit.weights(batch, stats, old)
        token_loss, clipped = self.objective.loss(batch, stats, old, batch.advantage * w)
        loss = (batch.loss_weight * self.objective.regularised(token_loss, stats)).sum()
        metrics.add(batch, stats, loss=loss, weight=w, clipped=clipped)
        return loss

    def optimize(self, step: int, lr: float, batches: Sequence[MicroBatch], metrics: StepMetrics) -> None:
        """Applies the policy's gradient, and then trains the objective's other models, such as PPO's critic."""
        with metrics.timing("update"):
            grad_norm = self.policy.step(lr)
        metrics.end_update(grad_norm)
        others_grad_norm = self.objective.update_models(step, batches, metrics)
        # The critic is checked first, since its values also spoil the policy's gradient.
        self.guards.check_gradient(step, others_grad_norm, model=" or ".join(self.models.others) or "other model")
        self.guards.check_gradient(step, grad_norm)

    def evaluate(self, step: int) -> None:
        """Evaluates the policy after this many steps, if an evaluation is due and has not been logged yet."""
        if self.held_out and self.held_out.is_due(step) and step != self.run_log.last_evaluated:
            with HEARTBEAT.phase(f"evaluation after step {step}"):
                scores = self.held_out.evaluate(step)
                self.exports.after_evaluation(step, scores, self.held_out)  # a resumed run skips a logged evaluation
                self.run_log.evaluation(step, scores)
