"""A generator and the trainer take turns with the devices."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from megatron_dgpo.generation.interface import WeightSource
from megatron_dgpo.generation.manager import Engine
from megatron_dgpo.launch.heartbeat import HEARTBEAT
from megatron_dgpo.launch.stopping import Stopped
from megatron_dgpo.launch.world import World


class WeightSync:
    """Every method is collective."""

    def __init__(
        self, engine: Engine, policy: WeightSource, world: World, check: Callable[[], None] = lambda: None
    ) -> None:
        """`check` is called after each refresh."""
        self.engine, self.policy, self.world, self.check = engine, policy, world, check
        self.open: ExitStack | None = None

    @contextmanager
    def serving(self, stay: bool = False) -> Iterator[None]:
        """With `stay` the generator keeps its turn, so that the next use of the same weights needs no refresh.

        After an error it is left as it is. After a stop it must give the devices back, for the save.
        """
        try:
            self.world.check_stop()
            if self.open is None:
                self.open = ExitStack()
                with HEARTBEAT.phase("refreshing the engine's weights"):
                    self.open.enter_context(self.engine.serving(self.policy))
                    self.check()
            yield
        except Stopped:
            self.give_back()
            raise
        if not stay:
            self.give_back()

    def give_back(self) -> None:
        if self.open is not None:
            self.open.close()
            self.open = None
