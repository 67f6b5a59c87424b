"""One episode from its first turn to its end: ids in, ids out, with text only for those who answer."""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import replace

import numpy as np

from megatron_dgpo.config.schema import RolloutConfig
from megatron_dgpo.data.chat import Chat
from megatron_dgpo.data.prompts import Prompt
from megatron_dgpo.data.task import Task
from megatron_dgpo.environments.dialogue import Dialogue, ToolRuntime
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.generation.interface import Completion, Request
from megatron_dgpo.launch.heartbeat import HEARTBEAT
from megatron_dgpo.samples import Failure

_CLOSING_SECONDS = 120
Generate = Callable[[Request], Awaitable[Completion]]


class Player:
    """All episodes run on one loop of rank 0, in a thread of their own."""

    def __init__(self, settings: RolloutConfig, chat: Chat) -> None:
        self.counterpart, self.chat, self.loop = ToolRuntime(settings), chat, asyncio.new_event_loop()
        self.playing: set[Future[Completion]] = set()
        threading.Thread(target=self.loop.run_forever, daemon=True).start()

    def begin(self, prompt: Prompt, request: Request, first: Completion, generate: Generate) -> Future[Completion]:
        """Returns at once. Cancel the result to give the episode up."""
        result = asyncio.run_coroutine_threadsafe(self._play(prompt, request, first, generate), self.loop)
        self.playing.add(result)
        result.add_done_callback(self.playing.discard)
        return result

    def close(self) -> None:
        """Gives up every episode, and waits a while for their environments to be closed."""
        for result in list(self.playing):
            result.cancel()
        HEARTBEAT.result(asyncio.run_coroutine_threadsafe(self._wind_up(), self.loop))
        self.loop.call_soon_threadsafe(self.loop.stop)

    async def _play(self, prompt: Prompt, request: Request, turn: Completion, generate: Generate) -> Completion:
        dialogue = Dialogue(self.counterpart, prompt.problem.row)
        done, mask, ended = turn, np.ones(len(turn.response_ids), bool), False
        thinking, text = prompt.thinking, self.chat.tokenizer.decode_with_tags
        try:
            while replies := await dialogue.answer(text(turn.response_ids), thinking, turn.truncated):
                try:
                    heard = self.chat.ids(replies, prompt.problem, int(turn.response_ids[-1]))
                except DgpoError as error:
                    dialogue.fail(Failure(False, f"was not heard: {error}"))
                    break
                if len(mask) + len(heard) >= request.max_tokens:  # so a response always ends with the model's tokens
                    done = replace(done, truncated=True)
                    break
                dialogue.messages += replies
                request = replace(request, begun=done.followed_by(heard))
                turn = await generate(request.remainder())
                done, thinking = request.joined(turn), text(heard).rstrip().endswith("<think>")
                mask = np.append(mask, np.repeat([False, True], [len(heard), len(turn.response_ids)]))
            ended = True
        finally:
            episode = await asyncio.shield(dialogue.end(wanted=ended))
        return replace(done, truncated=done.truncated or episode.out_of_turns, mask=mask, episode=episode)

    async def _wind_up(self) -> None:
        def others() -> set[asyncio.Task[object]]:
            return asyncio.all_tasks() - {asyncio.current_task()}

        if others() and hasattr(self.counterpart.kind, "close"):
            await asyncio.wait(others(), timeout=_CLOSING_SECONDS)
        self.counterpart.calls.close()
        for task in (late := others()):
            task.cancel()
        await asyncio.gather(*late, return_exceptions=True)


def open_player(settings: RolloutConfig, task: Task, rank: int) -> AbstractContextManager[Player | None]:
    return closing(Player(settings, task.chat)) if task.chat and rank == 0 else nullcontext()
