"""Lists the keys of verl 0.9 that are not mapped: some cannot change the result, and the others must keep a value.

A key is written without its prefix `actor_rollout_ref.`. The patterns also cover names that earlier releases had.
"""

from typing import Any

_ENGINE = r"(actor|ref|critic|critic\.model)\.(fsdp|fsdp_config|megatron)"
IGNORED_BY_VERL = "verl ignores it with these settings"
NO_EFFECT = {
    "micro-batches are packed by tokens, which does not change the gradient": (
        r".*micro_batch_size(_per_gpu)?|.*use_dynamic_bsz|.*max_token_len_per_gpu|.*use_remove_padding|.*pad_to_length\w*"
        r"|trainer\.balance_batch|actor\.use_prefix_grouper"
    ),
    "memory is managed differently, and `dgpo plan` checks it": (
        rf"{_ENGINE}\.(\w*offload\w*|fsdp_size|wrap_policy.*|reshard_after_forward|forward_prefetch|use_orig_params"
        r"|model_dtype|use_distributed_optimizer|override_transformer_config\.recompute_\w+|use_no_sync\w+)"
        r"|(critic\.)?model\.(enable_activation_offload|enable_gradient_checkpointing|tiled_mlp\..*)|.*entropy_checkpointing"
        r"|.*entropy_from_logits\w+|actor\.optim\.override_optimizer_config\.(\w*offload\w*|overlap_\w+)|.*use_shm"
    ),
    "the reference and the critic take the policy's layout": (
        r"(ref|critic)\.((megatron|fsdp|fsdp_config)\.)?\w*(parallel_size|sequence_parallel)|(ref|critic)\.strategy"
    ),
    "it chooses between kernels or libraries that compute the same": (
        r".*(use_torch_compile|use_liger|use_fused_kernels|fused_kernel_options\..*|full_determinism)|hybrid_engine"
        rf"|{_ENGINE}\.(strategy|\w*mbridge|expert_tensor_parallel_size|use_dist_checkpointing|dist_checkpointing_path"
        r"|override_transformer_config\.(\w+_fusion|attention_backend|moe_grouped_gemm|num_layers_in_\w+_pipeline_stage))"
        rf"|{_ENGINE}\.override_transformer_config\.(moe_token_dispatcher_type|moe_enable_deepep|account_for_\w+"
        r"|moe_shared_expert_overlap|use_flash_attn|persist_layer_norm|deallocate_pipeline_outputs)"
        r"|(critic\.)?model\.(override_config\._?attn_implementation|lora\.merge)"
        r"|trainer\.(device|use_v1|use_legacy_worker_impl)"
    ),
    "it tunes verl's rollout engine; rollout.vllm.options tunes ours": (
        r"rollout\.(mode|enforce_eager|free_cache_engine|enable_chunked_prefill|enable_prefix_caching|load_format"
        r"|max_num_batched_tokens|max_model_len|layered_summon|disable_log_stats|multi_stage_wake_up|scheduling_policy"
        r"|cudagraph_capture_sizes|(checkpoint_engine\.)?update_weights_bucket_megabytes|checkpoint_engine\.backend"
        r"|agent\.num_workers|(data|expert|pipeline_model)_parallel_size|calculate_log_probs|skip_tokenizer_init"
        r"|val_kwargs\.do_sample)"
    ),
    "it concerns only logging or profiling": (
        r".*(profiler|profile_steps|npu_profile)\b.*|rollout\.(trace|prometheus)\..*|actor\.calculate_\w+"
        r"|trainer\.(rollout_data_dir|validation_data_dir|log_val_generations|project_name|experiment_name)"
    ),
    "there is no Ray": r"ray_(kwargs|init)\..*|transfer_queue\..*|trainer\.ray_\w+|(critic\.)?nccl_timeout",
    "a run always resumes from its output_dir, and saves all of its state there": (
        r"trainer\.(resume_mode|default_hdfs_dir|del_local_ckpt_after_load|remove_previous_ckpt_in_save"
        r"|max_critic_ckpt_to_keep|esi_redundant_time)|(actor|critic)\.checkpoint\..*"
    ),
    "data.eval is always scored before the first step and after the last": r"trainer\.val_before_train",
    "`seed` decides every random choice": rf"rollout\.seed|{_ENGINE}\.seed|(actor|critic)\.(data_loader_seed|shuffle)",
    "it only decides how verl loads the rows": (
        r"data\.(dataloader_num_workers|filter_overlong_prompts_workers|return_\w+|validation_shuffle)"
        r"|data\.(val|gen)_batch_size"
    ),
    "the supported models need no remote code": r".*trust_remote_code",
    IGNORED_BY_VERL: (
        r"algorithm\.(kl_ctrl\..*|kl_penalty|gamma|lam|pf_ppo\..*|norm_adv_by_std_in_grpo|filter_groups\..*"
        r"|rollout_correction\.(rollout_is_threshold|rollout_rs_threshold))|trainer\.critic_warmup"
        r"|actor\.(kl_loss_coef|kl_loss_type|clip_ratio|clip_ratio_c|tau_pos|tau_neg|loss_scale_factor"
        r"|policy_loss\.(clip_cov_\w+|kl_cov_ratio|ppo_kl_coef)|optim\.(lr_warmup_steps_ratio|min_lr\w*))"
        r"|model\.(lora_alpha|target_modules)|data\.truncation|reward\.custom_reward_function\.name"
        r"|reward\.reward_kwargs\.(overlong_buffer_cfg\..*|max_resp_len)"
    ),
}

_WRITE_A_REWARD = "call it from a reward function of your own"
FIXED: dict[str, tuple[tuple[Any, ...], str]] = {  # a pattern has the values that are accepted, and advice for others
    r"algorithm\.use_kl_in_reward": ((False,), "a KL penalty can only be in the loss, as with actor.use_kl_loss=True"),
    r"algorithm\.use_pf_ppo": ((False,), ""),
    r"algorithm\.rollout_correction\.(rollout_rs|rollout_is_batch_normalize)": ((None, False), "see importance_mode"),
    r"algorithm\.rollout_correction\.loss_type": (("ppo_clip",), ""),
    r"(actor|critic)\.optim\.optimizer": (("AdamW", "adam"), "the optimizer is AdamW"),
    r"(actor|critic)\.optim\.optimizer_impl": (("torch.optim",), "the optimizer is AdamW"),
    r"(actor|critic)\.optim\.(lr_warmup_init|min_lr|lr_warmup_steps_ratio)": ((0,), ""),
    rf"{_ENGINE}\.override_transformer_config\.moe_router_dtype": (("fp32",), ""),
    r"(critic\.)?model\.(lora\.dropout|lora_rank)": ((0,), ""),
    r"actor\.optim\.num_cycles": ((0.5,), ""),
    r"actor\.freeze_vision_tower|data\.(image|video|audio)_key": ((False,), "the models read only text"),
    r"(critic\.)?model\.override_config\.\w*(dropout|pdrop)": ((0,), "there is no dropout"),
    r"(critic\.)?model\.(exclude_modules|lora\.rank|lora\.adapter_path)": (
        (None, 0),
        "use lora_rank and target_modules",
    ),
    r"model\.custom_chat_template": ((None,), "save it in a file, and name that in data.chat_template_path"),
    r"(critic\.)?model\.(hf_config_path|tokenizer_path|external_lib)|data\.tokenizer": ((None,), "use one folder"),
    r"rollout\.do_sample": ((True,), ""),
    r"rollout\.(ignore_eos|over_sample_rate)": ((False,), ""),
    r"rollout\.multi_turn\.enable": ((False,), "docs/tools.md shows how to give the tools to rollout.tools"),
    r"data\.(train|val)_max_samples": ((-1,), "verl draws them at random; a source's `limit` takes the first ones"),
    r"data\.reward_fn_key": (("data_source",), "rename the column to data_source"),
    r"data\.custom_cls\.(path|name)": ((None,), "write its rows to a file"),
    r"reward\.reward_model\.enable": ((False,), f"serve the reward model, and {_WRITE_A_REWARD}"),
    r"reward\.sandbox_fusion\.url": ((None,), _WRITE_A_REWARD),
    r"distillation\.enabled": ((False,), "use algorithm.name: distill, which takes the whole vocabulary"),
    r"trainer\.val_only": ((False,), "use dgpo eval"),
    r"trainer\.resume_from_path": ((None,), "merge verl's checkpoint into a Hugging Face folder, and start from that"),
    r"trainer\.v1\.trainer_mode": (("sync",), "see rollout.max_staleness"),
    r"critic\.enable": ((None, True), ""),
}

RENAMED = {  # verl 0.9 reads these earlier prefixes as the later ones
    "custom_reward_function.": "reward.custom_reward_function.",
    "sandbox_fusion.": "reward.sandbox_fusion.",
    "reward_model.sandbox_fusion.": "reward.sandbox_fusion.",
    "reward_model.reward_manager": "reward.reward_manager.name",
    "reward_model.reward_kwargs.": "reward.reward_kwargs.",
    "reward_model.num_workers": "reward.num_workers",
    "reward_model.": "reward.reward_model.",
    "actor_rollout_ref.": "",
}

DIFFERENCES = (
    "Rows that repeat are merged, and an epoch's last rows fill a step instead of being dropped.",
    "The weights are not sharded as with FSDP, so run `dgpo plan` to see whether the layout fits.",
)
