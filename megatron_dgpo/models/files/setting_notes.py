"""Tells the user, when a run starts, about settings that do nothing or that do something unexpected."""

from megatron_dgpo.checkpoints.manifest import MANIFEST, read_manifest
from megatron_dgpo.config.algorithm import CriticConfig
from megatron_dgpo.config.schema import Config
from megatron_dgpo.models.files.folder import ModelFolder


def setting_notes(config: Config, policy: ModelFolder) -> list[str]:
    model, spec, notes = config.model, config.algorithm.spec, []
    is_its_reference = spec.needs_reference and not (model.reference_path or config.checkpoint.start_from)
    if is_its_reference and (policy.path / MANIFEST).exists() and (step := read_manifest(policy.path).step):
        notes.append(
            f"warning: model.path is a run's checkpoint of step {step}, so it has become the reference, and the "
            "optimizer and the data start afresh. To branch from that run with its reference, use checkpoint.start_from"
        )
    if spec.kl_estimator == "exact" and not spec.kl_coef:
        notes.append("warning: algorithm.kl_estimator does nothing while algorithm.kl_coef is 0")
    if model.reference_path and not spec.needs_reference:
        notes.append(f"{config.algorithm.name} needs no reference, so model.reference_path is not loaded")
    if config.critic != CriticConfig() and not spec.needs_critic:
        notes.append(f"warning: {config.algorithm.name} has no critic, so the critic's settings do nothing")
    if config.train.dither_masters and config.lora.is_on:
        notes.append("train.dither_masters does nothing with LoRA, whose first updates are not rounded away")
    elif config.train.dither_masters and not (model.dtype == "bfloat16" and policy.in_bfloat16):
        notes.append("train.dither_masters does nothing, unless model.dtype and the checkpoint are both bfloat16")
    engine_is_old = config.algorithm.old_logprobs == "engine" and not config.rollout.replay_path
    if policy.shape.experts and config.train.router_replay and engine_is_old and not config.rollout.routes:
        notes.append(
            "warning: with algorithm.old_logprobs: engine, there are no routes to replay without rollout.routes"
        )
    if config.rollout.quantization and not config.algorithm.uses_engine_logprobs:
        notes.append(
            "warning: algorithm.importance_cap is null, so nothing corrects for sampling from a quantised engine; "
            "set it to 2"
        )
    if config.rollout.skip_settled and not config.rollout.replay_path:
        notes.append(
            "with rollout.skip_settled, reward/accuracy covers only the problems that are not skipped; "
            "reward/accuracy_with_skipped estimates it for all of them"
        )
    return notes
