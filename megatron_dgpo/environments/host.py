"""Runs the user's tools and environment inside a worker process.

Each call carries all its state, with the environment as a pickle. Any worker can therefore take any call, and a worker
that dies loses no other episode's state.
"""

import asyncio
import inspect
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

from pydantic import ValidationError, validate_call

from megatron_dgpo.config.schema import RolloutConfig
from megatron_dgpo.environments.loading import load_environment, load_tools, takes_row
from megatron_dgpo.environments.tool_results import ToolResult, read_tool_result
from megatron_dgpo.errors import describe
from megatron_dgpo.rewards.results import BadResult, read_result
from megatron_dgpo.samples import Failure, Message

Call = tuple[str, tuple[Any, ...]]
"""A call is the name of a method of `Host`, and its arguments."""
State = bytes | dict[str, Any]
"""A state is a pickled environment, or the data row from which to create one."""
OUT_OF_MEMORY = Failure(False, "ran out of memory")
REFUSED = "refused "
"""The message of a tool's failure begins with this if the arguments were wrong."""
_POLL_SECONDS = 0.02
_ROLES = ("user", "tool", "system")


class CallResult(NamedTuple):
    value: Any = None
    failure: Failure | None = None


class Host:
    def __init__(self, settings: RolloutConfig) -> None:
        self.tools = {name: _checked(tool) for name, tool in load_tools(settings).items()}
        self.environment_class, self.limit = load_environment(settings), settings.calls.max_characters
        self.loop = asyncio.new_event_loop()  # One lasting loop lets clients keep their connections.
        self.tasks: dict[int, asyncio.Task[CallResult]] = {}

    def run(self, call: Call) -> CallResult:
        """Runs one call synchronously, outside the event loop, because the user's function may start its own loop."""
        try:
            self._answer(call).send(None)
        except StopIteration as end:
            return end.value
        raise AssertionError("a call was suspended outside the loop")

    def poll(self, new: dict[int, Call], late: list[int]) -> dict[int, CallResult]:
        """Starts the `new` calls, cancels the `late` ones, runs the loop briefly, and returns the finished calls."""
        for key in late:
            self.tasks.pop(key).cancel()
        self.tasks |= {key: self.loop.create_task(self._answer(call)) for key, call in new.items()}
        moment = asyncio.wait(self.tasks.values(), timeout=_POLL_SECONDS) if self.tasks else asyncio.sleep(0)
        self.loop.run_until_complete(moment)
        return {key: self.tasks.pop(key).result() for key, task in list(self.tasks.items()) if task.done()}

    async def tool(self, name: str, arguments: dict[str, Any]) -> ToolResult:
        result = read_tool_result(await self._awaited(self.tools[name](**arguments)))
        return result._replace(text=self._truncate(result.text))

    async def first_message(self, state: State) -> tuple[bytes, str | list[Message]]:
        environment = self._environment(state)
        reply = await self._awaited(environment.first_message())
        first = self._truncate(reply) if isinstance(reply, str) else self._messages(reply, "first_message")
        return _pickled(environment), first

    async def step(self, state: State, text: str) -> tuple[bytes, list[Message]]:
        environment = self._environment(state)
        messages = self._messages(await self._awaited(environment.step(text)), "step")
        return _pickled(environment), messages

    async def end(self, state: State, scored: bool) -> dict[str, float] | None:
        environment = self._environment(state)
        try:
            if not scored or not hasattr(environment, "reward"):
                return None
            score = read_result(await self._awaited(environment.reward()), {})
            return {"score": score.reward} | (score.parts or {})
        finally:
            if hasattr(environment, "close"):
                await self._awaited(environment.close())

    async def _answer(self, call: Call) -> CallResult:
        try:
            return CallResult(await getattr(self, call[0])(*call[1]))
        except MemoryError:
            return CallResult(failure=OUT_OF_MEMORY)
        except (Exception, asyncio.CancelledError) as error:
            return CallResult(failure=Failure(False, self._truncate(_explain(error, to_the_model=call[0] == "tool"))))

    async def _awaited(self, result: Any) -> Any:
        if not inspect.isawaitable(result):
            return result
        return await result if self.loop.is_running() else self.loop.run_until_complete(result)

    def _environment(self, state: State) -> Any:
        return pickle.loads(state) if isinstance(state, bytes) else self.environment_class(state)

    def _messages(self, reply: Any, method: str) -> list[Message]:
        if reply is None:
            return []
        given = {"role": "user", "content": reply} if isinstance(reply, str) else reply
        messages = [given] if isinstance(given, dict) else given
        if not isinstance(messages, list) or not all(
            isinstance(one, dict) and one.get("role") in _ROLES and isinstance(one.get("content"), str)
            for one in messages
        ):
            raise BadResult(
                f"returned {repr(reply)[:80]} from {method}, not None, text, or messages with text as their content "
                f"and one of the roles {', '.join(_ROLES)}"
            )
        return [
            {key: str(one[key]) for key in ("role", "name") if key in one} | {"content": self._truncate(one["content"])}
            for one in messages
        ]

    def _truncate(self, text: str) -> str:
        over = len(text) - self.limit
        return f"{text[: self.limit]}\n[{over} more characters were cut]" if over > 0 else str(text)


def _checked(tool: Callable[..., Any]) -> Callable[..., Any]:
    """Wraps the tool to validate its arguments by their type hints. `row` is exempt, as the model sees the errors."""
    if takes_row(tool):
        inspect.unwrap(tool).__annotations__["row"] = Any
    return validate_call(config={"arbitrary_types_allowed": True})(tool)


def _pickled(environment: Any) -> bytes:
    try:
        return pickle.dumps(environment)
    except Exception as error:
        raise BadResult(
            f"cannot be pickled between turns ({error}); do not keep connections or open files in it"
        ) from None


def _explain(error: BaseException, to_the_model: bool) -> str:
    """Describes an error. A message for the model leaves out the paths of the user's files."""
    if not to_the_model:
        return str(error) if isinstance(error, BadResult) else f"failed with {describe(error)}"
    if isinstance(error, ValidationError):
        return REFUSED + "; ".join(f"{'.'.join(map(str, one['loc']))}: {one['msg']}" for one in error.errors())
    return f"failed with {type(error).__name__}: {error}".removesuffix(": ")


def start(settings: RolloutConfig, method: str) -> Callable[..., Any]:
    return getattr(Host(settings), method)
