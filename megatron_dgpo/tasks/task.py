"""Everything that a run needs to pose its problems, read and checked before any model loads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from megatron_dgpo.config import Config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.folder import ModelFolder
from megatron_dgpo.tasks.data import read_problems
from megatron_dgpo.tasks.prompts import Prompt, Tokenizer
from megatron_dgpo.tasks.rewards import load_reward


@dataclass(frozen=True)
class Task:
    tokenizer: Tokenizer
    train: list[Prompt]
    benchmarks: dict[str, list[Prompt]]
    stop_ids: list[int]

    @property
    def longest_prompt(self) -> int:
        return max(len(prompt.ids) for prompts in (self.train, *self.benchmarks.values()) for prompt in prompts)


def load_task(config: Config, folder: ModelFolder, note: Callable[[str], None]) -> Task:
    """`note` hears what was read, merged and left out."""
    load_reward(config.reward.function)
    data, vocab_size = config.data, folder.shape.vocab_size
    tokenizer = Tokenizer(folder)

    def read(name: str, paths: Sequence[Path], limit: int | None) -> list[Prompt]:
        problems, rows = read_problems(paths, data, need_answers=config.reward.function is None)
        prompts = tokenizer.encode(problems, data.chat_template)
        kept = [prompt for prompt in prompts if limit is None or len(prompt.ids) <= limit]
        if not kept:
            raise DgpoError(f"every prompt of {name} is longer than data.max_prompt_tokens ({limit})")
        for prompt in kept:
            if not len(prompt.ids) or prompt.ids.max() >= vocab_size:
                raise DgpoError(
                    f"{name}: the tokenizer's ids for {prompt.problem.question[:60]!r} do not fit the model"
                )
        note(
            f"{name}: {len(kept)} prompts from {rows} rows"
            + (f", {rows - len(prompts)} repeats merged" if rows > len(prompts) else "")
            + (f", {len(prompts) - len(kept)} over {limit} tokens left out" if len(prompts) > len(kept) else "")
        )
        return kept

    stop_ids = config.rollout.stop_token_ids
    if stop_ids is None and not (stop_ids := tokenizer.end_ids()):
        raise DgpoError(f"model {folder.path} names no end token; give one in rollout.stop_token_ids")
    if config.rollout.stop_token_ids and max(stop_ids) >= vocab_size:
        raise DgpoError(f"rollout.stop_token_ids holds {max(stop_ids)}, beyond the vocabulary of {vocab_size}")
    return Task(
        tokenizer,
        read("data.train", data.train, data.max_prompt_tokens),
        {name: read(f"data.eval.{name}", [path], None) for name, path in data.eval.items()},
        [token for token in stop_ids if token < vocab_size],
    )
