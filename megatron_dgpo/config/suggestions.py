"""Suggests a setting for an unknown key, which may be a misspelling or a name from verl or TRL."""

from collections.abc import Sequence
from difflib import SequenceMatcher

# This maps each of our settings to the endings of verl's and TRL's keys for the same thing.
_PEER_NAMES = {
    "output_dir": "default_local_dir",
    "model.path": "model_name_or_path actor_rollout_ref.model.path",
    "model.reference_path": "ref_model teacher_model teacher_model_name_or_path",
    "lora.rank": "lora_rank lora_r lora.r",
    "lora.alpha": "lora_alpha",
    "lora.targets": "target_modules",
    "lora.path": "lora_adapter_path",
    "parallel.tensor": "tensor_model_parallel_size tensor_parallel_size",
    "parallel.pipeline": "pipeline_model_parallel_size pipeline_parallel_size",
    "parallel.context": "context_parallel_size",
    "parallel.expert": "expert_model_parallel_size",
    "data.train": "train_files train_dataset",
    "data.eval": "val_files eval_dataset",
    "data.prompt_column": "prompt_key",
    "data.max_prompt_tokens": "max_prompt_length",
    "data.chat_template_options": "apply_chat_template_kwargs chat_template_kwargs",
    "data.shuffle": "shuffle_dataset",
    "algorithm.name": "adv_estimator",
    "algorithm.aggregation": "loss_agg_mode loss_type",
    "algorithm.clip_low": "clip_ratio_low clip_ratio epsilon",
    "algorithm.clip_high": "clip_ratio_high epsilon_high",
    "algorithm.clip_dual": "clip_ratio_c",
    "algorithm.kl_coef": "kl_loss_coef beta",
    "algorithm.kl_estimator": "kl_loss_type",
    "algorithm.entropy_coef": "entropy_coeff",
    "reward.function": "custom_reward_function.path reward_funcs",
    "rollout.engine": "rollout.name use_vllm",
    "rollout.group_size": "rollout.n num_generations",
    "rollout.max_response_tokens": "max_response_length max_completion_length max_new_tokens max_tokens",
    "rollout.dynamic_sampling": "filter_groups.enable",
    "rollout.max_sequences": "max_num_seqs",
    "rollout.max_turns": "max_assistant_turns max_tool_calling_iterations",
    "rollout.stop": "stop_strings",
    "rollout.vllm.tensor": "rollout.tensor_model_parallel_size vllm_tensor_parallel_size",
    "rollout.vllm.memory_fraction": "gpu_memory_utilization vllm_gpu_memory_utilization",
    "train.steps": "total_training_steps max_steps",
    "train.epochs": "total_epochs num_train_epochs num_epochs",
    "train.prompts_per_step": "train_batch_size generation_batch_size batch_size",
    "train.prompts_per_update": "ppo_mini_batch_size",
    "train.ppo_epochs": "num_iterations",
    "critic.lr": "critic.optim.lr",
    "train.lr": "learning_rate optim.lr lr",
    "train.warmup_steps": "lr_warmup_steps",
    "train.lr_decay": "lr_scheduler_type",
    "train.grad_clip": "max_grad_norm clip_grad",
    "train.max_tokens_per_microbatch": "ppo_max_token_len_per_gpu",
    "train.recompute": "gradient_checkpointing enable_gradient_checkpointing",
    "eval.every": "test_freq eval_steps",
    "eval.samples": "val_kwargs.n eval.n eval.num_generations eval.group_size num_generations_eval",
    "report.samples": "log_val_generations log_completions",
    "report.wandb_project": "project_name",
    "report.wandb_name": "experiment_name run_name",
    "checkpoint.every": "save_freq save_steps",
    "checkpoint.keep": "max_actor_ckpt_to_keep save_total_limit",
    "checkpoint.start_from": "resume_from_path resume_from_checkpoint",
}
_OUR_NAMES = {theirs: ours for ours, names in _PEER_NAMES.items() for theirs in names.split()}
_CLOSE = 0.8


def nearest(key: str, known: Sequence[str]) -> list[str]:
    """Returns the known keys that are worth suggesting, which may be none."""
    words, section = key.split("."), key.rpartition(".")[0]
    for ending in (".".join(words[start:]) for start in range(len(words))):
        if (ours := _OUR_NAMES.get(ending)) and ours in known:
            here = f"{section}.{ours.rpartition('.')[2]}"  # as in critic.learning_rate
            return [here if here in known else ours]
    # Only the last words are compared, since a shared section would make any two of its keys look alike.
    scores = {name: _similarity(words[-1], name.rpartition(".")[2]) for name in known}
    close = [name for name in known if scores[name] >= max(_CLOSE, *scores.values())]
    beside = [name for name in known if name.rpartition(".")[0] == section and scores[name] >= _CLOSE]
    if beside and not (close and scores[close[0]] == 1):
        return [max(beside, key=scores.__getitem__)]
    named = [
        name
        for name in close
        if _similarity(name.partition(".")[0], words[0]) >= _CLOSE or name.partition(".")[0] in words
    ]
    return (named or close)[:3]


def _similarity(typed: str, name: str) -> float:
    swapped_or_cut = len(typed) > 2 and (sorted(typed) == sorted(name) or name[:-2] == typed)
    ratio = SequenceMatcher(None, typed, name).ratio()
    return max(_CLOSE, ratio) if swapped_or_cut else ratio
