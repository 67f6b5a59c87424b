"""Reads one part of a run's data, such as an evaluation set, with that part's own settings and reward."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from megatron_dgpo.config.data import DataConfig, Source
from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.conversations import Conversations
from megatron_dgpo.data.problems import DataSet, answer_format_warning, read_problems
from megatron_dgpo.data.prompts import Prompt, Tokenizer
from megatron_dgpo.data.templates import is_chat_formatted
from megatron_dgpo.data.tool_warnings import tool_warnings
from megatron_dgpo.environments.loading import load_environment, load_tools, reads_rows, reward_settings, tool_schemas
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rewards.functions import Reward
from megatron_dgpo.rewards.inputs import Needs


@dataclass(frozen=True)
class Subset:
    name: str
    source: Source
    paths: list[Path]
    data: DataConfig
    reward: Reward
    needs: Needs
    label: str = ""
    """In a data blend, rows without a data_source get this one, so that each source has its own accuracy."""

    @property
    def is_held_out(self) -> bool:
        return self.name.startswith("data.eval.")

    def read(self) -> DataSet:
        found = read_problems(self.paths, self.data, self.needs, self.is_held_out)
        if self.reward.correctness.is_built_in and not self.needs.replies:
            found.warnings += filter(None, [answer_format_warning(found.problems, self.data)])
        return found


def subsets(config: Config, training: bool = True) -> tuple[list[Subset], list[Subset]]:
    """Returns the subsets for training, and those for evaluation.

    If no file in data.train has settings of its own, they all form one data set, in which repeated problems merge.
    """
    spec = config.algorithm.spec
    train = config.data.train if training else []
    first_message = hasattr(load_environment(config.rollout), "first_message")
    of_the_rollout = Needs(False, every_column=reads_rows(config.rollout), first_message=first_message)

    def subset(name: str, sources: Sequence[Source]) -> Subset:
        reward = Reward(reward_settings(config, sources[0]))
        optional = not spec.uses_reward and name.startswith("data.train")
        needs = reward.needs.union(of_the_rollout)._replace(optional_answer=optional)
        needs = Needs(False, replies=True) if training and not spec.generates else needs
        data = with_tools(config, config.data.of(sources[0]))
        return Subset(name, sources[0], [one.path for one in sources], data, reward, needs)

    if train and (len(train) == 1 or all(one.is_plain for one in train)):
        for_training = [subset("data.train", train)]
    else:
        paths = [one.path for one in train]
        names = (
            [path.stem for path in paths],
            [f"{path.parent.name}-{path.stem}" for path in paths],
            list(map(str, range(len(paths)))),
        )
        labels = next(some for some in names if len(set(some)) == len(some))
        for_training = [replace(subset(f"data.train.{n}", [one]), label=labels[n]) for n, one in enumerate(train)]
    return for_training, [subset(f"data.eval.{name}", [one]) for name, one in config.data.eval.items()]


def with_tools(config: Config, data: DataConfig) -> DataConfig:
    """Gives the chat template the schemas of rollout.tools."""
    if schemas := tool_schemas(config.rollout):
        return data.model_copy(update={"chat_template_options": data.chat_template_options | {"tools": schemas}})
    return data


def encode_subset(subset: Subset, found: DataSet, tokenizer: Tokenizer, stop_ids: Sequence[int]) -> list[Prompt]:
    problems = found.problems[: subset.source.limit]
    if subset.label:
        problems = [replace(one, source=one.source or subset.label) for one in problems]
    if subset.needs.replies:
        return Conversations(tokenizer, stop_ids).encode(problems, subset.name)
    return tokenizer.encode(problems, subset.data.chat_template, subset.name)


def read_subset(
    subset: Subset,
    config: Config,
    tokenizer: Tokenizer,
    stop_ids: Sequence[int],
    vocab_size: int,
    positions: int,
    note: Callable[[str], None],
) -> list[Prompt]:
    name, found, tokenizer = subset.name, subset.read(), tokenizer.with_settings(subset.data)
    limit = None if subset.is_held_out else subset.data.max_prompt_tokens
    prompts = encode_subset(subset, found, tokenizer, stop_ids)
    kept = [prompt for prompt in prompts if limit is None or len(prompt.ids) <= limit]
    if not kept:
        raise DgpoError(f"every prompt of {name} is longer than data.max_prompt_tokens ({limit})")
    if subset.needs.first_message and any(is_chat_formatted(one.messages[0][1]) for one in found.problems):
        raise DgpoError(f"{name}: a first_message cannot join prompts in a chat format; give them as messages")
    for prompt in kept:
        if not len(prompt.ids) or max(prompt.ids.max(), prompt.reply[0].max() if prompt.reply else 0) >= vocab_size:
            raise DgpoError(f"{name}: the tokenizer's ids for {prompt.problem.question[:60]!r} do not fit the model")
    over = len(prompts) - len(kept)
    warnings = [*found.warnings, *tokenizer.ignored(found.problems)]
    if subset.needs.replies:
        kept = _short_enough(name, kept, config, positions, warnings.append)
    else:
        warnings += tool_warnings(found, subset.data, load_tools(config.rollout))
    note(
        f"{name}: {len(kept)} {'conversations' if subset.needs.replies else 'prompts'} from {found.rows} rows"
        + (f", {repeats} repeats merged" if (repeats := found.rows - found.invalid - len(found.problems)) else "")
        + (f", limited to the first {len(prompts)}" if len(prompts) < len(found.problems) else "")
        + (f", {over} over {limit} tokens left out" if over else "")
        + (f"; unused columns: {', '.join(found.unused)}" if found.unused else "")
    )
    for warning in warnings:
        note(f"warning: {name}: {warning}")
    return kept


def _short_enough(
    name: str, rows: list[Prompt], config: Config, positions: int, warn: Callable[[str], None]
) -> list[Prompt]:
    """Leaves out the conversations that do not fit. Cutting one would teach the model not to end its reply."""
    budget = config.train.max_tokens_per_microbatch
    budget -= budget % config.parallel.layout.token_multiple
    limit, setting = min((positions, "model.max_positions"), (budget + 1, "train.max_tokens_per_microbatch"))
    lengths = [row.as_sample().input_length + 1 for row in rows]
    kept = [row for row, length in zip(rows, lengths, strict=True) if length <= limit]
    if not kept:
        raise DgpoError(f"every conversation of {name} is longer than {limit} tokens; raise {setting}")
    if over := len(rows) - len(kept):
        warn(
            f"{over} conversation(s) of more than {limit} tokens are left out; the longest has {max(lengths)}. "
            f"To keep them, raise {setting}"
        )
    return kept
