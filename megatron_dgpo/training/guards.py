"""Watches for faults that raise no error, such as gradients that are not finite. It warns, or stops the run."""

import math
from collections import Counter
from collections.abc import Callable, Mapping

from megatron_dgpo.config.schema import Config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rollout.selection import at_accuracy, remedy

_UNIFORM_SPREAD, _UNIFORM_STEPS = 0.01, 20
_EQUAL_STEPS = 3
_SPREADING = {
    "divergence": "algorithm.credit=uniform would train alike with no reference model. A lower algorithm.tau spreads "
    "the credit, but a wider spread learnt no more, or less, in our studies (docs/experiments.md): compare short runs",
    "future_kl": "To spread it, lower train.prompts_per_update: FIPO's weights come from a step's earlier updates",
}


class Guards:
    def __init__(self, config: Config, log: Callable[[str], None]) -> None:
        self.config, self.log = config, log
        self.skipped_in_a_row = Counter[str]()
        self.uniform_in_a_row = self.equal_in_a_row = 0

    def check_step(self, step: int, metrics: Mapping[str, float]) -> None:
        self.check_rollouts(step, metrics)
        if self.config.algorithm.spec.uses_reward:
            self.check_learning(step, metrics)
        self.check_credit(step, metrics)

    def check_credit(self, step: int, metrics: Mapping[str, float]) -> None:
        algorithm, spread = self.config.algorithm, metrics["weight/std"]
        wanted = min(_UNIFORM_SPREAD, (algorithm.target_weight_std or math.inf) / 2)
        self.uniform_in_a_row = self.uniform_in_a_row + 1 if spread < wanted else 0
        spreading = _SPREADING.get(algorithm.spec.credit)
        if spreading and self.uniform_in_a_row % 100 == _UNIFORM_STEPS:
            self.log(
                f"warning: step {step}: for {self.uniform_in_a_row} steps the credit has been effectively uniform "
                f"(weight/std is {spread:.2g}), so it has almost no effect. {spreading}"
            )

    def check_gradient(self, step: int, grad_norm: float, model: str = "policy") -> None:
        """Warns if a gradient is not finite, and raises after train.max_skipped_updates such updates in a row."""
        skipped = 0 if math.isfinite(grad_norm) else self.skipped_in_a_row[model] + 1
        self.skipped_in_a_row[model] = skipped
        whose = "the" if model == "policy" else f"the {model}'s"
        if skipped:
            update = "this update" if model == "policy" else f"{whose} update"
            self.log(f"warning: step {step}: {whose} gradient is not finite, so all ranks skipped {update}")
        if skipped >= self.config.train.max_skipped_updates:
            weights = "the policy and the reference" if model == "policy" else f"the {model}"
            raise DgpoError(
                f"{whose} gradient was not finite in {skipped} updates in a row (train.max_skipped_updates); "
                f"check the weights of {weights} for NaN, or lower {'critic' if model == 'critic' else 'train'}.lr"
            )

    def check_rollouts(self, step: int, metrics: Mapping[str, float]) -> None:
        rollout = self.config.rollout
        if (restarted := metrics.get("rollout/groups_restarted", 0)) > self.config.train.prompts_per_step / 10:
            self.log(
                f"warning: step {step}: {restarted} groups exceeded rollout.max_staleness and were restarted, "
                "which favours short responses; raise it, or set rollout.at_staleness_bound=wait"
            )
        if not rollout.engine_spec.generates or rollout.max_logprob_gap is None:
            return
        # Stale responses rightly differ from the policy, and so do those cut to top_k. The probes then check the sync.
        key = "rollout/probe_gap" if rollout.max_staleness or rollout.top_k else "rollout/logprob_gap"
        # Top-p raises the engine's log-probabilities by up to -log(top_p).
        if not metrics.get(key, 0) <= rollout.max_logprob_gap - math.log(rollout.top_p):  # NaN fails this too
            raise weight_sync_failed(step, metrics[key], key, self.config)

    def check_learning(self, step: int, metrics: Mapping[str, float]) -> None:
        in_groups = self.config.algorithm.spec.needs_groups  # otherwise it also learns from differences across prompts
        equal = metrics["reward/equal_groups"] == 1 if in_groups else metrics["reward/std"] == 0
        self.equal_in_a_row = self.equal_in_a_row + 1 if equal else 0
        if self.equal_in_a_row % 50 == _EQUAL_STEPS:
            accuracy, truncated = metrics.get("reward/accuracy"), metrics["response/truncated"]
            self.log(
                f"warning: step {step}: for {self.equal_in_a_row} steps every group's rewards have been equal"
                f"{at_accuracy(accuracy)}, so the run is learning nothing from them. {remedy(accuracy, truncated)}"
            )


def weight_sync_failed(step: int, gap: float, where: str, config: Config) -> DgpoError:
    return DgpoError(
        f"step {step}: the engine's log-probabilities differ from the trainer's by {gap:.3g} ({where}), so it is not "
        "running the current policy: the weight refresh has failed, so check the weight sync with `dgpo doctor`. "
        f"If a quantised engine explains the gap, raise rollout.max_logprob_gap ({config.rollout.max_logprob_gap})"
    )
