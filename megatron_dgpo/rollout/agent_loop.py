"""One rollout, from a prompt to a scored response. Training and evaluation both use it."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from megatron_dgpo.config.schema import RolloutConfig
from megatron_dgpo.data.chat import Chat
from megatron_dgpo.data.prompts import Prompt
from megatron_dgpo.environments.dialogue import Dialogue, ToolRuntime
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rollout.engines.event_loop import EventLoop
from megatron_dgpo.rollout.engines.interface import Completion, Request
from megatron_dgpo.rollout.engines.manager import Generate
from megatron_dgpo.samples import Failure, Score

RewardFn = Callable[[Completion], Awaitable[Score]]


@dataclass(frozen=True)
class AgentLoop:
    """Alternates the model's turns with the tools' replies. Without `tools` and `chat`, there is only one turn."""

    tools: ToolRuntime | None = None
    chat: Chat | None = None

    async def run(self, prompt: Prompt, request: Request, generate: Generate, reward: RewardFn | None) -> Completion:
        """Generates, runs any tools, generates again until the model is done, and scores the response.

        An evaluation gives no `reward`, because it saves its responses first and scores the saved ones.
        """
        if self.tools and self.chat:
            async with self.tools.open_dialogue(prompt.problem.row) as dialogue:
                request = await _with_first_message(self.chat, dialogue, prompt, request)
                response = await _take_turns(self.chat, dialogue, prompt, request, generate)
            truncated = response.truncated or dialogue.episode.out_of_turns
            response = replace(response, truncated=truncated, episode=dialogue.episode, prompt_ids=request.prompt_ids)
        else:
            response = await generate(request)

        if reward and response.score is None:  # a colocated replica has already computed a plain reward
            response = replace(response, score=await reward(response))
        return response


async def _with_first_message(chat: Chat, dialogue: Dialogue, prompt: Prompt, request: Request) -> Request:
    """Returns the request with the environment's first message in its prompt, and `max_tokens` reduced to match."""
    if first := await dialogue.begin():
        try:
            dialogue.prompt, ids = chat.opened(prompt.problem, first)
        except DgpoError as error:
            dialogue.fail(Failure(False, f"gave a first message that the chat template rejects: {error}"))
        else:
            added = max(0, len(ids) - len(request.prompt_ids))
            if added < request.max_tokens:
                return replace(request, prompt_ids=ids, max_tokens=request.max_tokens - added)
            dialogue.fail(Failure(False, f"gave a first message of {added} tokens; raise rollout.max_response_tokens"))
    return replace(request, max_tokens=1) if dialogue.failure else request  # a failed rollout still needs a response


async def _take_turns(
    chat: Chat, dialogue: Dialogue, prompt: Prompt, request: Request, generate: Generate
) -> Completion:
    decode, thinking, limit = chat.tokenizer.decode_with_tags, prompt.thinking, dialogue.settings.max_turn_tokens
    response = turn = await generate(request.next_turn(limit))
    loss_mask = np.ones(len(turn.response_ids), bool)
    while True:
        out_of_tokens = turn.truncated and len(loss_mask) >= request.max_tokens
        dialogue.cut_turns += turn.truncated and not out_of_tokens
        if not (replies := await dialogue.answer(decode(turn.response_ids), thinking, out_of_tokens)):
            break
        try:
            reply_ids = chat.ids(replies, prompt.problem, int(turn.response_ids[-1]))
        except DgpoError as error:
            dialogue.fail(Failure(False, f"returned messages that the chat template rejects: {error}"))
            break
        if len(loss_mask) + len(reply_ids) >= request.max_tokens:  # a response ends with the model's tokens
            response = replace(response, truncated=True)
            break
        dialogue.messages += replies
        request = replace(request, partial=response.followed_by(reply_ids))
        turn = await generate(request.next_turn(limit))
        response = request.joined(turn)
        thinking = decode(reply_ids).rstrip().endswith("<think>")
        # A tool's result is masked: the model reads its tokens, and is not trained on them.
        loss_mask = np.append(loss_mask, np.repeat([False, True], [len(reply_ids), len(turn.response_ids)]))
    return replace(response, mask=loss_mask)


@contextmanager
def open_agent_loop(settings: RolloutConfig, chat: Chat | None, loop: EventLoop, rank: int) -> Iterator[AgentLoop]:
    """Yields the agent loop. Only rank 0 runs rollouts, so only it starts the tools' workers."""
    if chat is None or rank:
        yield AgentLoop()
        return
    tools = ToolRuntime(settings, chat.call_form)
    try:
        yield AgentLoop(tools, chat)
    finally:
        loop.run(tools.close())
