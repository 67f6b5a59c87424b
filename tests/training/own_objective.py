"""An algorithm that no built-in parts express: a squared regression of each good response's log-ratio on its reward."""

from megatron_dgpo.training.objectives.base import Objective


class Regression(Objective):
    def advantages(self, group):
        return [reward + 0.5 for reward in self.rewards(group)]

    def trains_on(self, one):
        return one.sample.reward > 0

    def loss(self, batch, stats, old, advantage):
        loss = (stats.logprob - stats.ref_logprob - advantage).square()
        return loss, loss.new_zeros(len(loss))
