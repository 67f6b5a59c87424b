"""Checks that a configuration suits its models, its prompts and this machine's devices."""

from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec

import torch

from megatron_dgpo.config.layout import Layout
from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.task import Task
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.shape import ModelShape
from megatron_dgpo.rollout.engines.vllm.settings import check_vllm_device
from megatron_dgpo.rollout.replay import Replay
from megatron_dgpo.runtime.devices import may_share_gpus
from megatron_dgpo.runtime.placement import Placement

_MOST_PADDING_ROWS = 1024


def check_devices(config: Config, layout: Layout, place: Placement | None) -> None:
    """Checks that this machine can run the trainer and its engine. `place` is given under torchrun or srun."""
    needs_own_gpus = place is None and torch.cuda.is_available() and not may_share_gpus()
    if needs_own_gpus and layout.ranks > torch.cuda.device_count():
        raise DgpoError(
            f"the layout needs {layout.ranks} GPUs and this machine has {torch.cuda.device_count()}; "
            "shrink it, start it with torchrun or srun, or set CUDA_VISIBLE_DEVICES= to use CPUs"
        )
    check_layer_spec(config)
    check_vllm_device(config)


def check_layer_spec(config: Config) -> None:
    if config.model.layer_spec != "transformer_engine":
        return
    if not torch.cuda.is_available() or find_spec("transformer_engine") is None or config.model.dtype != "bfloat16":
        raise DgpoError("model.layer_spec transformer_engine needs CUDA, Transformer Engine and model.dtype bfloat16")


def check_keep_best(config: Config, note: Callable[[str], None]) -> None:
    if (key := config.checkpoint.keep_best) is None:
        return
    name = key.split("/")[1]
    if name not in ("*", *config.data.eval):
        raise DgpoError(f"checkpoint.keep_best is {key}, but data.eval has no set {name}: {list(config.data.eval)}")
    if not config.data.eval or config.rollout.replay_path:
        note("nothing is evaluated, so checkpoint.keep_best keeps no policy")
    elif not config.eval.every:
        note("warning: without eval.every, checkpoint.keep_best chooses only between the first policy and the last")


def check_shapes(config: Config, policy: ModelShape, reference: ModelShape, critic: ModelShape | None) -> int:
    """Checks that the models fit together, and returns the longest sequence that all of them support."""
    if not policy.experts and (config.parallel.expert > 1 or config.rollout.routes):
        setting = "rollout.routes" if config.rollout.routes else "parallel.expert"
        raise DgpoError(f"{setting} is for a mixture of experts, and the policy is dense")
    if policy.experts and policy.experts.count > 256 and config.rollout.routes:
        raise DgpoError(f"rollout.routes supports up to 256 experts, but the policy has {policy.experts.count}")
    if critic and critic.vocab_size < policy.vocab_size:
        raise DgpoError(
            f"the critic has a vocabulary of {critic.vocab_size}, and must read the policy's {policy.vocab_size}"
        )
    if config.algorithm.reference_moves and replace(reference, max_positions=policy.max_positions) != policy:
        raise DgpoError("a moving reference must have the policy's shape, but model.reference_path has another")
    if abs(reference.vocab_size - policy.vocab_size) > _MOST_PADDING_ROWS:
        raise DgpoError(
            f"the policy has a vocabulary of {policy.vocab_size} and the reference one of "
            f"{reference.vocab_size}, which is more than a difference in padding; they must share a tokenizer"
        )
    return min(shape.max_positions for shape in (policy, reference, critic or policy))


def check_replay(config: Config, replay: Replay, positions: int, note: Callable[[str], None]) -> None:
    check_length(config, replay.longest, positions, f"the longest sequence in {replay.path}", "")
    group_sizes = {len(rows) for step in replay.offsets.values() for rows in step.values()}
    if config.algorithm.spec.needs_groups and group_sizes == {1}:
        raise DgpoError(f"every group in {replay.path} has one response, so every advantage would be 0")
    if config.data.eval:
        note("replay generates nothing, so data.eval is not scored")


def check_prompt_lengths(config: Config, task: Task, positions: int) -> None:
    for name, prompts in [("data.train", task.train), *task.benchmarks.items()]:
        if prompts:
            longest = max(len(prompt.ids) for prompt in prompts)
            trained = prompts is task.train
            section = "rollout" if trained or not config.eval.max_response_tokens else "eval"
            limit = getattr(config, section).max_response_tokens
            what = f"the longest prompt of {name} ({longest} tokens) with {section}.max_response_tokens ({limit})"
            other_remedy = "set data.max_prompt_tokens, " if trained else ""
            remedy = f"lower {section}.max_response_tokens, {other_remedy}or "
            check_length(config, longest + limit, positions, what, remedy, trained)


def check_length(config: Config, tokens: int, positions: int, what: str, remedy: str, trained: bool = True) -> None:
    if tokens > positions:
        raise DgpoError(
            f"{what} needs {tokens} positions and the model has {positions}; {remedy}raise model.max_positions"
        )
    budget, multiple = config.train.max_tokens_per_microbatch, config.parallel.layout.token_multiple
    needed = -(-(tokens - 1) // multiple) * multiple
    if trained and needed > budget:
        raise DgpoError(
            f"{what} does not fit train.max_tokens_per_microbatch ({budget}); {remedy}raise that to at least {needed}"
        )
