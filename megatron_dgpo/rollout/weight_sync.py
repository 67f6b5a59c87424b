"""The weight sync: the rollout engine gets the policy's weights, and the GPUs too if it is colocated."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from megatron_dgpo.rollout.engines.interface import WeightSource
from megatron_dgpo.rollout.engines.manager import Engine
from megatron_dgpo.runtime.heartbeat import HEARTBEAT
from megatron_dgpo.runtime.stopping import Stopped
from megatron_dgpo.runtime.world import World


class WeightSync:
    """Sends the policy's weights to the rollout engine, through `Engine.serving`. Every rank must call each method."""

    def __init__(
        self, engine: Engine, policy: WeightSource, world: World, check: Callable[[], None] = lambda: None
    ) -> None:
        """`check` is called after each weight sync."""
        self.engine, self.policy, self.world, self.check = engine, policy, world, check
        self.awake: ExitStack | None = None

    @contextmanager
    def serving(self, stay_awake: bool = False) -> Iterator[None]:
        """Syncs the weights, and lets the engine generate in the block. With `stay_awake`, the next use skips the sync.

        After an error the engine is left as it is. After `Stopped` it releases the GPUs, so that the run can save.
        """
        try:
            self.world.check_stop()
            if self.awake is None:
                self.awake = ExitStack()
                with HEARTBEAT.phase("syncing the engine's weights"):
                    self.awake.enter_context(self.engine.serving(self.policy))
                    self.check()
            yield
        except Stopped:
            self.give_back()
            raise
        if not stay_awake:
            self.give_back()

    def give_back(self) -> None:
        """Gives the GPUs back to the trainer, if the engine still has them."""
        if self.awake is not None:
            self.awake.close()
            self.awake = None
