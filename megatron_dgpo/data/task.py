"""Loads and checks a run's prompts, tokenizer and reward settings before any model loads."""

import hashlib
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np

from megatron_dgpo.config.reward import RewardConfig
from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.chat import Chat
from megatron_dgpo.data.order import Order
from megatron_dgpo.data.prompts import Prompt, Tokenizer
from megatron_dgpo.data.subsets import Subset, read_subset, subsets, with_tools
from megatron_dgpo.data.templates import bare_question
from megatron_dgpo.environments.loading import load_tools, row_warnings
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.folder import ModelFolder
from megatron_dgpo.rewards.inputs import Needs, RewardInput
from megatron_dgpo.samples import Episode, Mask, TokenIds
from megatron_dgpo.user_code import file_digests

OPENED_THINKING = (
    "the prompt already holds the opening <think>, so a response has only </think>; "
    "a format reward that looks for both tags can never pay, and should look for </think> alone"
)


@dataclass(frozen=True)
class Task:
    tokenizer: Tokenizer
    train: list[Prompt]
    benchmarks: dict[str, list[Prompt]]
    stop_ids: list[int]
    stop_texts: list[str]
    rewards: dict[str, RewardConfig]
    needs: dict[str, Needs]
    """`rewards` and `needs` have an entry for each `Prompt.source`."""
    reward_code: dict[str, str]
    tool_code: dict[str, str]
    """`reward_code` has the digests of the user's reward files, and this has those of the tools and environment."""
    order: Order
    order_digest: str
    """A digest of the training questions in order. A checkpoint's position in the data is valid only for this order."""
    own_rewards: dict[str, str]
    """Maps each source that has reward settings of its own to those settings, as JSON."""
    chat: Chat | None
    """Tokenizes the messages between turns. It is None unless the run has tools or an environment."""

    def drawn(self, draw: int) -> Prompt:
        return self.train[self.order.problem(draw)]

    @property
    def longest_prompt(self) -> int:
        return max(len(prompt.ids) for prompts in (self.train, *self.benchmarks.values()) for prompt in prompts)

    @property
    def is_scored_on_rank_0(self) -> bool:
        return any(one.groups for one in self.needs.values()) or self.chat is not None

    def reward_input(
        self, prompt: Prompt, ids: TokenIds, truncated: bool, mask: Mask | None = None, episode: Episode | None = None
    ) -> RewardInput:
        """Returns what the reward reads. Its response is the last turn alone, so a tool's text is never graded."""
        last_turn = ids if mask is None else ids[np.flatnonzero(~mask).max(initial=-1) + 1 :]
        one, needs = prompt.problem, self.needs[prompt.source]
        decode = self.tokenizer.decode if needs.own else self.tokenizer.decode_with_tags
        needs_both = needs.own and needs.built_in and self.tokenizer.special_but_tags is not None
        return RewardInput(
            prompt=one.question,
            response=partial(decode, last_turn),
            answer=one.answer,
            accepted=one.accepted,
            choices=one.choices,
            thinking=episode.thinking if episode else prompt.thinking,
            source=one.source,
            truncated=truncated,
            row=one.row,
            ground_truth=one.ground_truth,
            messages=one.turns if "messages" in needs.fields and not one.is_text else (),
            response_ids=ids,
            raw_response=partial(self.tokenizer.decode, ids, special=True),
            episode=episode,
            tagged_response=partial(self.tokenizer.decode_with_tags, last_turn) if needs_both else "",
            stop=self.stop_texts,
            has_no_answer=needs.optional_answer and not one.answer,
        )

    @cached_property
    def digests(self) -> dict[str, Any]:
        """The digests that a checkpoint stores, so that a resumed run can tell what has changed."""
        sets = {name: self._content(prompts) for name, prompts in self.benchmarks.items()}
        code = self.reward_code | self.tool_code
        if template := self.tokenizer.own_template:
            code |= {"data.chat_template_path": _digest([template.encode()])}
        return {"order": self.order_digest, "content": self._content(self.train), "eval": sets, "reward": code}

    def _content(self, prompts: Sequence[Prompt]) -> str:
        sources = dict.fromkeys(one.source for one in prompts)
        rows = (
            one.ids.tobytes()
            + (one.reply[0].tobytes() if one.reply else repr((one.problem.answer, one.problem.variant)).encode())
            for one in prompts
        )
        return _digest(chain(rows, (self.own_rewards[name].encode() for name in sources if name in self.own_rewards)))


def _digest(parts: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(b"%d:%b" % (len(part), part))
    return digest.hexdigest()


def load_task(
    config: Config,
    folder: ModelFolder,
    note: Callable[[str], None],
    training: bool = True,
    positions: int | None = None,
) -> Task:
    """Reads and tokenizes the data. It calls `note` with messages about what was read, merged and left out.

    `positions` is the longest sequence that the run's models support, if that is not the folder's own limit.
    """
    rollout, tokenizer = config.rollout, Tokenizer(folder.path, with_tools(config, config.data))
    if chat := Chat(tokenizer) if rollout.has_turns else None:
        chat.check(list(load_tools(rollout)), lambda text: note(f"warning: {text}"))
    for warning in row_warnings(rollout):
        note(f"warning: {warning}")
    for_training, held_out = subsets(config, training)
    every, generates = [*for_training, *held_out], config.algorithm.spec.generates or not training

    stop_ids = _stop_ids(config, tokenizer, folder, note)
    limits = folder.shape.vocab_size, positions or folder.shape.max_positions
    prompts = {one.name: read_subset(one, config, tokenizer, stop_ids, *limits, note) for one in every}
    graded = [one for one in every if any(x.problem.answer for x in prompts[one.name]) or not one.needs.optional_answer]
    for line in dict.fromkeys(one.reward.correctness.describe() for one in graded if generates):
        note(line)
    if any(one.reward.specs and generates and any(x.thinking for x in prompts[one.name]) for one in every):
        note(OPENED_THINKING)

    questions = {one.name: _questions(one, prompts[one.name]) for one in every}
    trained = {question for one in for_training for question, _ in questions[one.name]}
    for one in (one for one in held_out if not one.needs.first_message):  # those prompts may all be the same
        if seen := [n for n, (question, _) in enumerate(questions[one.name], 1) if question in trained]:
            note(f"warning: {one.name}: {len(seen)} of its problems are in data.train too, first number {seen[0]}")

    order = _order(config, for_training, [len(prompts[one.name]) for one in for_training], note)
    drawing: list[object] = []
    if len(order.sizes) > 1:
        drawing.append((order.sizes, order.weights))
    if not order.shuffle:
        drawing.append("in file order")
    specs = [spec for one in every for spec in one.reward.specs]
    return Task(
        tokenizer,
        train=[prompt for one in for_training for prompt in prompts[one.name]],
        benchmarks={name: prompts[f"data.eval.{name}"] for name in config.data.eval},
        stop_ids=stop_ids,
        stop_texts=list(rollout.stop),
        rewards={one.name: one.reward.settings for one in every},
        needs={one.name: one.needs for one in every},
        reward_code=file_digests(specs),
        tool_code=file_digests([*rollout.tools, *filter(None, [rollout.environment])], but=specs),
        order=order,
        order_digest=_digest(repr(x).encode() for x in chain(*(questions[one.name] for one in for_training), drawing)),
        own_rewards={one.name: own.model_dump_json(exclude_unset=True) for one in every if (own := one.source.reward)},
        chat=chat,
    )


def _stop_ids(config: Config, tokenizer: Tokenizer, folder: ModelFolder, note: Callable[[str], None]) -> list[int]:
    rollout, stop_ids = config.rollout, config.rollout.stop_token_ids
    if stop_ids is None and not (stop_ids := sorted({*tokenizer.end_ids(), *tokenizer.end_of_turn()})):
        raise DgpoError(f"model {folder.path} names no end token; give one in rollout.stop_token_ids")
    check_stop_ids(rollout.stop_token_ids, folder.shape.vocab_size)
    tokenizer.keep_in_responses(rollout.stop, stop_ids)
    for text in (text for text in rollout.stop if re.search(r"\\[nt](?![a-z])", text)):
        note(f"warning: rollout.stop has {text}, with a backslash; for a line break, YAML needs double quotes")
    return [token for token in stop_ids if token < folder.shape.vocab_size]


def _questions(subset: Subset, prompts: Sequence[Prompt]) -> list[tuple[str, list[str]]]:
    """Returns each question without its template, with the other messages of its row."""
    data, problems = subset.data, (prompt.problem for prompt in prompts)
    return [
        (
            bare_question(one.question, data.prompt_template),
            [text for _, text in one.messages if text not in (one.question, data.system_prompt)],
        )
        for one in problems
    ]


def _order(config: Config, train: Sequence[Subset], sizes: list[int], note: Callable[[str], None]) -> Order:
    """Returns the order of the training problems. If no source has a weight, all are drawn from one pool."""
    if not any(one.source.weight for one in train) or len(train) == 1:
        order, weights = Order((sum(sizes),), config.seed, shuffle=config.data.shuffle), list(map(float, sizes))
    else:
        weights = [one.source.weight or 1 for one in train]
        order = Order(
            tuple(sizes), config.seed, tuple(weight / sum(weights) for weight in weights), config.data.shuffle
        )
    if len(train) > 1:
        shares = (
            f"{weight / sum(weights):.1%} from {one.source.path}" for one, weight in zip(train, weights, strict=True)
        )
        note(f"the data blend draws {', '.join(shares)}")
    return order


def check_stop_ids(given: list[int] | None, vocab_size: int) -> None:
    if given and max(given) >= vocab_size:
        raise DgpoError(f"rollout.stop_token_ids holds {max(given)}, beyond the vocabulary of {vocab_size}")
