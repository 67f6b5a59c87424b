"""Maps verl's arguments to our settings. Every default below is that of verl 0.9's own files."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import yaml

from megatron_dgpo.commands.from_verl.arguments import Arguments
from megatron_dgpo.commands.from_verl.keys import DIFFERENCES, IGNORED_BY_VERL
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.errors import DgpoError

_CONFIG_NAMES = {"ppo_trainer": "fsdp", "ppo_megatron_trainer": "megatron"}
_AGGREGATIONS = {
    "token-mean": "token_mean",
    "seq-mean-token-mean": "sequence_mean",
    "seq-mean-token-sum": "sequence_sum",
    "seq-mean-token-sum-norm": "constant",
}
_SURROGATES = {"vanilla": "token_ratio", "gspo": "sequence_ratio", "cispo": "clipped_weight"}
_PROJECTIONS = {"linear_qkv": "q k v", "linear_proj": "o", "linear_fc1": "gate up", "linear_fc2": "down"}
_PROJECTIONS |= {f"linear_{name}": name.removeprefix("fc1_") for name in ("q", "k", "v", "fc1_gate", "fc1_up")}
_VERLS_REWARD = "verl.utils.reward_score:default_compute_score"
_NO_LIMIT = 10**6


def convert(words: Sequence[str], config_name: str | None = None) -> tuple[str, str]:
    """Returns the configuration as YAML, and an account of every argument. Any refused argument raises an error."""
    if not (strategy := _CONFIG_NAMES.get((config_name or "ppo_trainer").removesuffix(".yaml"))):
        raise DgpoError(f"--config-name {config_name} is not one of verl's own; give that file's settings as arguments")
    given, notes = Arguments(words), list(DIFFERENCES)
    engines = {"dp": strategy, "fsdp": strategy, "megatron": "megatron"}
    strategies = {"fsdp": False, "fsdp2": False, "megatron": True}
    megatron = given.choose("actor.strategy", given.choose("model_engine", "dp", engines), strategies)
    given.put("train.decay_norms_and_biases", not megatron)
    for part in (_model, _data, _rollout, _objective, _optimizer, _critic, _reward, _trainer):
        part(given, notes)
    _lora(given, megatron)
    _layout(given, notes, megatron)
    given.account_for_the_rest()
    if given.refused:
        lines = (f"\n  {given.describe(key)}: {advice}" for key, advice in given.refused.items())
        raise DgpoError(
            f"nothing was written, because these arguments are refused and would change the result:{''.join(lines)}"
        )
    try:
        order = list(type(make_config(given.settings)).model_fields)
    except DgpoError as error:
        raise DgpoError(f"the converted settings cannot be used: {error}") from None

    unused = defaultdict(list)
    for key, reason in given.unused.items():
        unused[reason].append(f"    {given.typed[key]}")
    remarks = ["These arguments have no effect here:"] if unused else []
    remarks += [line for reason, keys in unused.items() for line in (f"  {reason}:", *keys)]
    remarks += ["What still differs from verl:", *(f"  {note}" for note in notes)]
    mapped = [f"  {given.typed[key]} -> {setting}" for key, setting in given.mapped.items()]
    header = "".join(
        f"# {line}\n" for line in ["Converted from verl's arguments, with its defaults written out.", *remarks]
    )
    settings = {name: given.settings[name] for name in order if name in given.settings}
    account = "\n".join(["These arguments are mapped:", *mapped, *remarks])
    return header + yaml.safe_dump(settings, sort_keys=False), account


def _model(given: Arguments, notes: list[str]) -> None:
    if not given.copy("model.path", "model.path"):
        given.refuse("model.path", "it is required")
    given.copy("model.reference_path", "ref.model.path")
    given.copy("model.max_positions", "model.override_config.max_position_embeddings")
    engines = (f"{role}.{engine}.dtype" for role in ("actor", "ref") for engine in ("fsdp_config", "megatron"))
    types = [
        given.choose(key, "bfloat16", {"bfloat16": "bfloat16", "float32": "float32"})
        for key in ("rollout.dtype", *engines)
    ]
    given.put("model.dtype", "float32" if "float32" in types else "bfloat16")


def _lora(given: Arguments, megatron: bool) -> None:
    """Maps the LoRA keys of verl's FSDP or Megatron engine to our settings.

    For Megatron only canonical_lora is accepted, because verl's default type shares one adapter between q, k and v.
    """
    if not megatron:
        rank = given.take("model.lora_rank", 0) or None
        given.put("lora.rank", rank)
        if not given.copy("lora.path", "model.lora_adapter_path") and rank:
            given.copy("lora.alpha", "model.lora_alpha", 16)
            given.copy("lora.targets", "model.target_modules", "all-linear")
    elif rank := given.take("model.lora.rank", 0):
        given.choose("model.lora.type", "lora", {"canonical_lora": None})
        given.put("lora.rank", rank)
        given.copy("lora.alpha", "model.lora.alpha", 32)
        layers = _listed(
            given.take("model.lora.target_modules", ["linear_qkv", "linear_proj", "linear_fc1", "linear_fc2"])
        )
        given.put("lora.targets", [f"{x}_proj" for name in layers for x in _PROJECTIONS.get(name, name).split()])
        given.ignore("model.lora_", IGNORED_BY_VERL)
    if given.settings["algorithm"]["name"] == "ppo":
        key = "critic.model.lora.rank" if megatron else "critic.model.lora_rank"
        rank = given.settings.get("lora", {}).get("rank", 0)
        if (given.take(key, 0) or 0) != rank:
            given.refuse(key, f"the critic has an adapter exactly if the policy does, so give it the rank {rank}")
        given.mark_mapped("lora.rank")


def _data(given: Arguments, notes: list[str]) -> None:
    given.put("data.train", _listed(given.take("data.train_files", "~/data/rlhf/gsm8k/train.parquet")))
    sets: dict[str, str] = {}
    for path in _listed(given.take("data.val_files", "~/data/rlhf/gsm8k/test.parquet")):
        file = PurePath(path)
        name = file.parent.name if file.stem in ("test", "val", "validation") and file.parent.name else file.stem
        name = re.sub(r"\W", "_", name)[:80]
        sets[f"{name}_{len(sets) + 1}" if name in sets else name] = path
    given.put("data.eval", sets)
    given.copy("data.prompt_column", "data.prompt_key", "prompt")
    if not given.take("data.filter_overlong_prompts", False) and given.take("data.truncation", "error") != "error":
        given.refuse(
            "data.truncation", "a long prompt is left out and never cut; add data.filter_overlong_prompts=True"
        )
    given.copy("data.max_prompt_tokens", "data.max_prompt_length", 512)
    given.put("data.chat_template_options", given.under("data.apply_chat_template_kwargs.") or None)
    given.copy("data.shuffle", "data.shuffle", True)
    given.copy("seed", "data.seed")


def _rollout(given: Arguments, notes: list[str]) -> None:
    engines = {"vllm": "vllm", "sglang": "vllm", "trtllm": "vllm", "hf": "transformers"}
    given.put("rollout.engine", given.choose("rollout.name", "vllm", engines))
    given.copy("rollout.group_size", "rollout.n", 1)
    given.copy("rollout.max_response_tokens", "data.max_response_length", 512)
    for ours, theirs, temperature in (("rollout", "rollout", 1.0), ("eval", "rollout.val_kwargs", 0)):
        given.copy(f"{ours}.temperature", f"{theirs}.temperature", temperature)
        given.copy(f"{ours}.top_p", f"{theirs}.top_p", 1.0)
        given.put(f"{ours}.top_k", _positive(given.take(f"{theirs}.top_k", -1)))
    given.copy("eval.samples", "rollout.val_kwargs.n", 1)
    given.copy("rollout.max_sequences", "rollout.max_num_seqs", 256)
    given.copy("rollout.vllm.tensor", "rollout.tensor_model_parallel_size", 2)
    given.copy("rollout.vllm.memory_fraction", "rollout.gpu_memory_utilization", 0.5)
    given.put("rollout.quantization", given.choose("rollout.quantization", None, {None: None, "fp8": "fp8"}))
    if not given.values.get("rollout.multi_turn.enable") and "rollout.multi_turn.enable" in given.values:
        given.ignore("rollout.multi_turn.", IGNORED_BY_VERL)


def _objective(given: Arguments, notes: list[str]) -> None:
    name = given.choose("algorithm.adv_estimator", "gae", {"grpo": "grpo", "gae": "ppo", "rloo": "rloo"})
    given.put("algorithm.name", name)
    if name == "grpo":
        given.put(
            "algorithm.advantage", "normalised" if given.take("algorithm.norm_adv_by_std_in_grpo", True) else "centred"
        )
    aggregation = given.choose("actor.loss_agg_mode", "token-mean", _AGGREGATIONS)
    if aggregation == "constant":
        length = given.settings["rollout"].get("max_response_tokens")
        given.choose("actor.loss_scale_factor", None, dict.fromkeys([None, length]))
    given.put("algorithm.aggregation", aggregation)
    surrogate = given.choose("actor.policy_loss.loss_mode", "vanilla", _SURROGATES)
    given.put("algorithm.surrogate", surrogate)
    for side in ("low", "high"):  # clip_ratio counts only where one of these is null
        clip = given.take(f"actor.clip_ratio_{side}", 0.2)
        clip = given.take("actor.clip_ratio", 0.2) if clip is None else clip
        if clip and side == "low":
            clip = min(clip, 1)  # a ratio is never below 0
        given.put(f"algorithm.clip_{side}", clip)
    given.put("algorithm.clip_dual", given.take("actor.clip_ratio_c", 3.0) if surrogate == "token_ratio" else 0)
    if penalised := given.take("actor.use_kl_loss", False):
        given.put("algorithm.kl_estimator", given.choose("actor.kl_loss_type", "k3", {"low_var_kl": "k3", "k3": "k3"}))
        given.put("algorithm.k3_cap", 10)
    given.put("algorithm.kl_coef", given.take("actor.kl_loss_coef", 0.001) if penalised else 0)
    given.copy("algorithm.entropy_coef", "actor.entropy_coeff", 0)

    correction = "algorithm.rollout_correction"
    bypass = given.take(f"{correction}.bypass_mode", False)
    given.put("algorithm.old_logprobs", "engine" if bypass else None)
    level = given.choose(f"{correction}.rollout_is", None, {None: None, "token": "token", "sequence": "sequence"})
    given.put("algorithm.importance_level", None if bypass else level)
    if level and not bypass:
        given.copy("algorithm.importance_cap", f"{correction}.rollout_is_threshold", 2.0)
    elif given.settings["rollout"].get("quantization"):  # our default would correct for it
        given.settings["algorithm"]["importance_cap"] = None


def _optimizer(given: Arguments, notes: list[str]) -> None:
    if steps := given.copy("train.steps", "trainer.total_training_steps"):
        given.ignore("actor.optim.total_training_steps", "verl replaces it with the run's length")
        given.ignore("trainer.total_epochs", "train.steps alone gives the length of the run")
        notes.append(f"verl would also stop after trainer.total_epochs, if that came before step {steps}.")
    else:
        given.copy("train.epochs", "trainer.total_epochs", 30)
    given.copy("train.prompts_per_step", "data.train_batch_size", 1024)
    given.copy("train.prompts_per_update", "actor.ppo_mini_batch_size", 256)
    given.copy("train.ppo_epochs", "actor.ppo_epochs", 1)
    given.copy("train.lr", "actor.optim.lr", 1e-6)
    given.copy("train.weight_decay", "actor.optim.weight_decay", 0.01)
    given.copy("train.betas", "actor.optim.betas", [0.9, 0.999])
    given.copy("train.grad_clip", "actor.optim.clip_grad", given.take("actor.grad_clip", 1.0))
    warmup = _warmup(given, "actor", steps)
    given.put("train.warmup_steps", warmup)
    if warmup:
        notes.append("verl's warm-up starts at a rate of 0, and ours is one step ahead of it.")
    decays = {"constant": "none", "cosine": "cosine", None: "none"}
    found = {
        given.choose(f"actor.optim.{key}", None, decays)
        for key in ("lr_scheduler_type", "warmup_style", "lr_decay_style")
    }
    given.put("train.lr_decay", "cosine" if "cosine" in found else "none")
    if "cosine" in found:
        least, share = given.take("actor.optim.min_lr", 0.0), given.take("actor.optim.min_lr_ratio", 0.0)
        given.put("train.lr_final_share", least / (given.settings["train"].get("lr") or 1) if least else share)
        given.copy("train.lr_decay_steps", "actor.optim.lr_decay_steps")


def _warmup(given: Arguments, role: str, steps: Any) -> int:
    if warmup := _positive(given.take(f"{role}.optim.lr_warmup_steps", -1)):
        return warmup
    if (ratio := given.take(f"{role}.optim.lr_warmup_steps_ratio", 0.0)) and not isinstance(steps, int):
        given.refuse(f"{role}.optim.lr_warmup_steps_ratio", "give lr_warmup_steps, or trainer.total_training_steps")
        return 0
    return int(ratio * steps) if ratio else 0


def _critic(given: Arguments, notes: list[str]) -> None:
    if given.settings["algorithm"]["name"] != "ppo":
        given.ignore("critic.", "this advantage estimator has no critic")
        return
    given.copy("critic.path", "critic.model.path")
    given.copy("critic.lr", "critic.optim.lr", 1e-5)
    given.put("critic.warmup_steps", _warmup(given, "critic", given.settings["train"].get("steps")))
    # verl trains the policy from step critic_warmup on, and its steps count from 1.
    given.put("critic.steps_alone", max(0, (given.take("trainer.critic_warmup", 0) or 0) - 1))
    given.copy("critic.gamma", "algorithm.gamma", 1.0)
    given.copy("critic.gae_lambda", "algorithm.lam", 1.0)
    given.copy("critic.clip", "critic.cliprange_value", 0.5)
    train = given.settings["train"]
    for key, setting, default in (
        ("optim.weight_decay", "weight_decay", 0.01),
        ("optim.betas", "betas", [0.9, 0.999]),
        ("optim.clip_grad", "grad_clip", 1.0),
        ("grad_clip", "grad_clip", train.get("grad_clip")),
        ("ppo_mini_batch_size", "prompts_per_update", train.get("prompts_per_update")),
        ("ppo_epochs", "ppo_epochs", train.get("ppo_epochs")),
    ):
        if given.take(f"critic.{key}", default) != train.get(setting):
            given.refuse(
                f"critic.{key}", f"the critic shares train.{setting}, so give it the actor's {train.get(setting)}"
            )
        given.mark_mapped(f"train.{setting}")
    if train["lr_decay"] != "none":
        notes.append("The critic's learning rate decays with the policy's.")


def _reward(given: Arguments, notes: list[str]) -> None:
    custom, overlong = "reward.custom_reward_function", "reward.reward_kwargs.overlong_buffer_cfg"
    function: dict[str, Any] = {"function": _VERLS_REWARD}
    if path := given.take(f"{custom}.path"):
        name = given.take(f"{custom}.name", "compute_score")
        function["function"] = f"{str(path).removeprefix('pkg://').removeprefix('file://')}:{name}"
    else:
        notes.append("The reward is verl's own, so verl must be installed. Without reward.function, ours is used.")
    if options := given.under(f"{custom}.reward_kwargs."):
        function["options"] = options
    manager = given.choose(
        "reward.reward_manager.name", "naive", {name: name for name in ("naive", "prime", "batch", "dapo")}
    )
    given.put("reward.function", [function] if options else function["function"])
    given.copy("reward.workers", "reward.num_workers")
    if manager == "dapo" and given.take(f"{overlong}.enable", False):
        length = given.settings["rollout"].get("max_response_tokens")
        given.choose(f"{overlong}.penalty_factor", 1.0, {1.0: None})
        given.choose("reward.reward_kwargs.max_resp_len", length, {length: None})
        given.copy("reward.overlong_buffer", f"{overlong}.len")
    given.mark_mapped("reward.overlong_buffer")
    if given.copy("rollout.dynamic_sampling", "algorithm.filter_groups.enable", False):
        metrics = {"reward": None, "score": None, "seq_reward": None, "acc": function["function"].rpartition(":")[2]}
        given.put("reward.correctness", given.choose("algorithm.filter_groups.metric", "reward", metrics))
        rounds = _positive(given.take("algorithm.filter_groups.max_num_gen_batches", 0))
        step = given.settings["train"].get("prompts_per_step", 1)
        size = given.take("data.gen_batch_size", step) or step  # each of our rounds has one step's prompts
        given.put("rollout.max_rounds", math.ceil(rounds * size / max(1, step)) if rounds else _NO_LIMIT)
    if "reward.reward_model.enable" in given.values and not given.values["reward.reward_model.enable"]:
        given.ignore("reward.reward_model.", IGNORED_BY_VERL)


def _trainer(given: Arguments, notes: list[str]) -> None:
    names = {"project_name": "verl_examples", "experiment_name": "gsm8k"}
    folder = "/".join(["checkpoints", *(str(given.values.get(f"trainer.{key}", x)) for key, x in names.items())])
    given.copy("output_dir", "trainer.default_local_dir", folder)
    logs = "wandb" in _listed(given.take("trainer.logger", ["console", "wandb"]))
    given.put("report.wandb_project", given.take("trainer.project_name", names["project_name"]) if logs else None)
    given.put("report.wandb_name", given.take("trainer.experiment_name", names["experiment_name"]) if logs else None)
    given.put("eval.every", _positive(given.take("trainer.test_freq", -1)))
    every = _positive(given.take("trainer.save_freq", -1))
    given.put("checkpoint.every", every)
    given.put("checkpoint.keep", given.take("trainer.max_actor_ckpt_to_keep") or (every and _NO_LIMIT))
    if not every:
        notes.append("verl would save nothing, and here a checkpoint is saved every 10 steps.")


def _layout(given: Arguments, notes: list[str], megatron: bool) -> None:
    names = {"tensor": "tensor_model", "pipeline": "pipeline_model", "context": "context", "expert": "expert_model"}
    sizes = {"context": 1}
    if megatron:
        sizes = {
            ours: given.copy(f"parallel.{ours}", f"actor.megatron.{name}_parallel_size", 1) or 1
            for ours, name in names.items()
        }
        given.copy("parallel.chunks", "actor.megatron.virtual_pipeline_model_parallel_size")
        given.copy("parallel.sequence", "actor.megatron.sequence_parallel")
        given.ignore("actor.ulysses", IGNORED_BY_VERL)
    else:
        size = given.take("actor.fsdp_config.ulysses_sequence_parallel_size", 1)
        sizes["context"] = given.copy("parallel.context", "actor.ulysses_sequence_parallel_size", size) or 1
        given.ignore("actor.megatron.", IGNORED_BY_VERL)
    nodes, each = given.take("trainer.nnodes", 1) or 1, given.take("trainer.n_gpus_per_node", 8) or 8
    replica = math.prod(size for name, size in sizes.items() if name != "expert")
    if nodes * each % replica:
        given.refuse(
            "trainer.n_gpus_per_node", f"one copy of the model takes {replica} GPUs, which must divide them all"
        )
    given.put("parallel.data", max(1, nodes * each // replica))
    if nodes > 1:
        notes.append(
            f"There is no Ray: start the job on {nodes} nodes with a Slurm script from `dgpo init`, or torchrun."
        )

    prompt_tokens = given.settings["data"].get("max_prompt_tokens", 0)
    longest = prompt_tokens + given.settings["rollout"].get("max_response_tokens", 0)
    room = given.values.get("rollout.max_model_len")
    if isinstance(room, int) and room < longest:
        given.refuse("rollout.max_model_len", "it cuts responses short; lower data.max_response_length instead")
    budget = (given.take("actor.ppo_max_token_len_per_gpu", 16384) or 0) * sizes["context"]
    given.put("train.max_tokens_per_microbatch", max(budget, longest + -longest % 256))
    given.put("train.recompute", "auto" if given.take("model.enable_gradient_checkpointing", True) else "none")


def _listed(value: Any) -> list[str]:
    if value is None:
        return []
    return list(map(str, value)) if isinstance(value, list) else [str(value)]


def _positive(value: Any) -> Any:
    """Returns the value if it is positive, and otherwise None. In verl, -1, 0 and null turn a setting off."""
    return value if value and value > 0 else None
