"""Answers the model's turns. Tools answer a turn that calls them, and the environment answers any other."""

import asyncio
import inspect
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from megatron_dgpo.config.schema import RolloutConfig
from megatron_dgpo.environments.calls import ToolExecutor
from megatron_dgpo.environments.host import REFUSED, Call, CallResult, State
from megatron_dgpo.environments.loading import load_environment, load_tools, takes_row, tool_schemas
from megatron_dgpo.environments.tool_calls import CallForm, ToolCall, read_calls
from megatron_dgpo.environments.tool_results import ToolResult
from megatron_dgpo.runtime.stopping import STOP
from megatron_dgpo.samples import Episode, Failure, Message

_CLOSING_SECONDS, _CLOSING_SECONDS_AT_A_STOP = 120, 5


class ToolRuntime:
    """Holds the tools, the environment's class and the workers that all dialogues share. Use it on one event loop."""

    def __init__(self, settings: RolloutConfig, call_form: CallForm) -> None:
        self.settings, self.calls, self.closed = settings, ToolExecutor(settings), False
        self.tools, self.environment = load_tools(settings), load_environment(settings)
        self.read_calls = partial(read_calls, form=call_form, schemas=tool_schemas(settings))
        self.take_rows = {name for name, tool in self.tools.items() if takes_row(tool)}
        self.dialogue_tasks: set[asyncio.Task[Any]] = set()
        self.cleanup_tasks: set[asyncio.Task[None]] = set()

    @asynccontextmanager
    async def open_dialogue(self, row: dict[str, Any]) -> AsyncIterator["Dialogue"]:
        """Yields a new dialogue. On exit, even if cancelled, it closes the environment and sets `dialogue.episode`."""
        if self.closed or not (task := asyncio.current_task()):
            raise asyncio.CancelledError
        dialogue, completed = Dialogue(self, row), False
        self.dialogue_tasks.add(task)
        try:
            yield dialogue
            completed = True
        finally:
            self.dialogue_tasks.remove(task)
            cleanup = asyncio.create_task(dialogue.end(completed))
            self.cleanup_tasks.add(cleanup)
            cleanup.add_done_callback(self.cleanup_tasks.remove)
            await asyncio.shield(cleanup)

    async def close(self) -> None:
        """Cancels every dialogue, waits a while for their environments to close, and stops the workers."""
        self.closed = True
        for task in self.dialogue_tasks:
            task.cancel()
        self.calls.abandon_tools()
        began = time.monotonic()
        while hasattr(self.environment, "close") and (tasks := self.dialogue_tasks | self.cleanup_tasks):
            if time.monotonic() - began > (_CLOSING_SECONDS_AT_A_STOP if STOP.reason else _CLOSING_SECONDS):
                break
            await asyncio.wait(tasks, timeout=0.2)
        self.calls.close()


class Dialogue:
    def __init__(self, runtime: ToolRuntime, row: dict[str, Any]) -> None:
        self.runtime, self.settings, self.thinking = runtime, runtime.settings, False
        self.row = row
        self.state: State = row
        self.prompt: list[Message] = []
        self.messages: list[Message] = []
        self.results: list[ToolResult] = []
        self.errors: list[str] = []
        self.cut_turns = self.malformed_calls = 0
        self.turns, self.calls, self.seconds, self.out_of_turns = 0, 0, 0.0, False
        self.failure: Failure | None = None
        self.stepping: asyncio.Task[Any] | None = None

    async def begin(self) -> str | list[Message]:
        """Returns the environment's first message, if it gives one. The caller then sets `prompt`."""
        return await self._step("first_message") if hasattr(self.runtime.environment, "first_message") else []

    async def answer(self, text: str, thinking: bool, cut_off: bool) -> list[Message]:
        """Returns the replies to one turn, or none if the episode is over. The caller adds them to `messages`.

        `thinking` is true if the turn began inside a thinking block.
        """
        self.turns, self.thinking = self.turns + 1, thinking
        content, calls = self.runtime.read_calls(text, thinking) if self.runtime.tools else (text, [])
        made = [
            {"type": "function", "function": {"name": c.name, "arguments": c.arguments}} for c in calls if not c.fault
        ]
        self.messages.append({"role": "assistant", "content": content})
        if made:
            self.messages[-1]["tool_calls"] = made
        last, replies = self.turns == self.settings.max_turns, []
        if cut_off or self.failure:
            return []
        if calls and not last:
            if len(calls) > (most := self.settings.calls.per_turn):
                calls[most:] = [ToolCall(fault=f"a turn may make {most} call(s); the rest were not run")]
            return [await self._tool(call) for call in calls]
        if not calls and self.runtime.environment:
            self.calls += 1
            replies = await self._step("step", text)
        self.out_of_turns = last and bool(calls or replies)
        return [] if last else replies

    async def end(self, completed: bool) -> None:
        """Closes the environment and sets `episode`. The environment gives a reward only for a completed episode."""
        environment, reward = self.runtime.environment, None
        if self.stepping:
            await self.stepping
        scored = completed and not self.failure and hasattr(environment, "reward")
        if scored or (isinstance(self.state, bytes) and hasattr(environment, "close")):
            methods = (getattr(environment, name, None) for name in ("reward", "close"))
            reward, failure = await self._call(("end", (self.state, scored)), *filter(None, methods))
            self.fail(failure)
        self.episode = Episode(
            turns=self.turns,
            calls=self.calls,
            failed_calls=len(self.errors),
            seconds=self.seconds,
            out_of_turns=self.out_of_turns,
            first_error="".join(self.errors[:1]),
            messages=tuple(self.messages),
            reward=reward,
            failure=self.failure,
            thinking=self.thinking,
            prompt=tuple(self.prompt),
            cut_turns=self.cut_turns,
            malformed_calls=self.malformed_calls,
            tool_rewards=tuple(one.reward for one in self.results),
            tool_metrics=tuple(dict(one.metrics) for one in self.results),
        )

    def fail(self, failure: Failure | None) -> None:
        if failure and not self.failure:
            self.failure = failure._replace(
                message=f"rollout.environment {self.settings.environment} {failure.message}"
            )

    async def _tool(self, call: ToolCall) -> Message:
        tools, fault, result, failure = self.runtime.tools, call.fault, None, None
        hidden = {"row": self.row} if call.name in self.runtime.take_rows else {}
        self.calls += 1
        if not fault and call.name not in tools:
            fault = f"there is no tool {call.name[:80]!r}; the tools are {', '.join(tools)}"
        if not fault and hidden.keys() & call.arguments.keys():
            fault = f"{call.name} {REFUSED}row: Unexpected keyword argument"
        if not fault:
            result, failure = await self._call(("tool", (call.name, {**call.arguments, **hidden})), tools[call.name])
        self.malformed_calls += bool(fault or (failure and failure.message.startswith(REFUSED)))
        if failure:
            fault = f"{call.name} {failure.message}"
        if fault:
            self.errors.append(fault[:200])
        self.results.append(result or ToolResult(f"Error: {fault}"))
        return {"role": "tool", "name": call.name[:80], "content": self.results[-1].text}

    async def _step(self, method: str, *arguments: str) -> Any:
        """Calls an environment method in a worker, stores the environment's new state, and returns the messages."""

        async def call() -> Any:
            function = getattr(self.runtime.environment, method)
            value, failure = await self._call((method, (self.state, *arguments)), function)
            self.fail(failure)
            if failure:
                if method == "step":
                    self.errors.append(failure.message[:200])
                return []
            self.state, messages = value
            return messages

        self.stepping = asyncio.create_task(call())
        return await asyncio.shield(self.stepping)  # whatever it opens must be known to `close`

    async def _call(self, call: Call, *functions: Any) -> CallResult:
        began = time.monotonic()
        answer = await self.runtime.calls.call(call, all(map(inspect.iscoroutinefunction, functions)))
        self.seconds += time.monotonic() - began
        return answer
