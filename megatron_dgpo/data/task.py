"""Everything that a run needs to pose its problems, read and checked before any model loads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.problems import read_problems, unasked
from megatron_dgpo.data.prompts import Prompt, Tokenizer
from megatron_dgpo.data.templates import bare_question
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.grading.user_reward import load_reward
from megatron_dgpo.model_files.folder import ModelFolder


@dataclass(frozen=True)
class Task:
    tokenizer: Tokenizer
    train: list[Prompt]
    benchmarks: dict[str, list[Prompt]]
    stop_ids: list[int]

    @property
    def longest_prompt(self) -> int:
        return max(len(prompt.ids) for prompts in (self.train, *self.benchmarks.values()) for prompt in prompts)


def load_task(config: Config, folder: ModelFolder, note: Callable[[str], None], training: bool = True) -> Task:
    """`note` hears what was read, merged and left out."""
    if config.reward.function:
        load_reward(config.reward.function)
    data, vocab_size, graded = config.data, folder.shape.vocab_size, config.reward.function is None
    tokenizer = Tokenizer(folder.path)

    def read(name: str, sources: Sequence[Path], held_out: bool) -> list[Prompt]:
        found, limit = read_problems(sources, data, graded, held_out), None if held_out else data.max_prompt_tokens
        prompts = tokenizer.encode(found.problems, data.chat_template)
        kept = [prompt for prompt in prompts if limit is None or len(prompt.ids) <= limit]
        if not kept:
            raise DgpoError(f"every prompt of {name} is longer than data.max_prompt_tokens ({limit})")
        for prompt in kept:
            if not len(prompt.ids) or prompt.ids.max() >= vocab_size:
                raise DgpoError(
                    f"{name}: the tokenizer's ids for {prompt.problem.question[:60]!r} do not fit the model"
                )
        note(
            f"{name}: {len(kept)} prompts from {found.rows} rows"
            + (f", {repeats} repeats merged" if (repeats := found.rows - found.invalid - len(prompts)) else "")
            + (f", {len(prompts) - len(kept)} over {limit} tokens left out" if len(prompts) > len(kept) else "")
        )
        for warning in filter(None, [*found.warnings, unasked(found.problems, data) if graded else None]):
            note(f"warning: {name}: {warning}")
        return kept

    stop_ids = config.rollout.stop_token_ids
    if stop_ids is None and not (stop_ids := tokenizer.end_ids()):
        raise DgpoError(f"model {folder.path} names no end token; give one in rollout.stop_token_ids")
    check_stop_ids(config.rollout.stop_token_ids, vocab_size)
    train = read("data.train", data.train, held_out=False) if training else []
    benchmarks = {name: read(f"data.eval.{name}", [path], held_out=True) for name, path in data.eval.items()}

    trained = {bare_question(prompt.problem.question, data.prompt_template) for prompt in train if benchmarks}
    for name, prompts in benchmarks.items():
        questions = [prompt.problem.question for prompt in prompts]
        if seen := [n for n, text in enumerate(questions, 1) if bare_question(text, data.prompt_template) in trained]:
            note(
                f"warning: data.eval.{name}: {len(seen)} of its problems are in data.train too, first number {seen[0]}"
            )
    return Task(tokenizer, train, benchmarks, [token for token in stop_ids if token < vocab_size])


def check_stop_ids(given: list[int] | None, vocab_size: int) -> None:
    if given and max(given) >= vocab_size:
        raise DgpoError(f"rollout.stop_token_ids holds {max(given)}, beyond the vocabulary of {vocab_size}")
