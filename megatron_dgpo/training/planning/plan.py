"""Plans one configuration: whether it can run, what it will cost, and which layout would cost less."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.task import check_stop_ids
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.critic import read_critic_shape
from megatron_dgpo.models.files.folder import read_architecture, reference_shape
from megatron_dgpo.models.files.lora import adapted_shapes
from megatron_dgpo.models.files.shape import ModelShape
from megatron_dgpo.rollout.engines.vllm.quantization import check_quantization
from megatron_dgpo.rollout.engines.vllm.settings import check_engine_options, check_engine_split
from megatron_dgpo.training.checks import check_length, check_shapes
from megatron_dgpo.training.planning.generation_time import generation_seconds
from megatron_dgpo.training.planning.layouts import Estimate, Hardware, estimate, estimate_all
from megatron_dgpo.training.planning.memory import Workload
from megatron_dgpo.training.planning.remedies import Remedies, find_remedies
from megatron_dgpo.training.planning.responses import Responses, assumed_responses

_SAVING_SECONDS = 420  # This covers the last checkpoint, and the two minutes that the launcher keeps to requeue.
_GROWTH = 1.3  # Responses get longer during a run.


@dataclass(frozen=True)
class Plan:
    work: Workload
    hardware: Hardware
    responses: Responses
    layouts: list[Estimate]
    configured: Estimate | None
    problems: list[str]
    """These problems would stop the job as it is configured."""

    @property
    def recommended(self) -> Estimate | None:
        return self.layouts[0] if self.layouts[0].fits else None

    @cached_property
    def remedies(self) -> Remedies | None:
        return None if self.recommended else find_remedies(self.work, self.hardware)

    def seconds(self, training: Estimate, server_gpus: int | None = None) -> dict[str, float]:
        """Returns the seconds of each phase, and of the whole "step". Generation is modelled only for vLLM."""
        engine, hardware = self.work.engine, self.hardware
        gpus = (server_gpus or hardware.server_gpus) if engine.on_servers else hardware.gpus
        if not engine.uses_vllm or not gpus:
            return training.seconds | {"step": training.training_seconds}
        generation = generation_seconds(self.work, self.responses, gpus, hardware.gpu_bytes)
        both = generation, training.training_seconds
        overlapped = engine.on_servers and self.work.config.rollout.max_staleness
        return {"generation": generation} | training.seconds | {"step": max(both) if overlapped else sum(both)}

    def gpu_hours(self, training: Estimate) -> float:
        gpus = self.hardware.gpus + self.hardware.server_gpus
        return self.seconds(training)["step"] * self.work.config.train.steps * gpus / 3600

    def best_generation_nodes(self) -> int | None:
        """Returns how many of the nodes should run servers, given the configured tensor and pipeline sizes."""
        hardware, each = self.hardware, self.hardware.gpus_per_node
        if not self.configured or not hardware.server_gpus:
            return None
        nodes = (hardware.gpus + hardware.server_gpus) // each
        times = {}
        for count in range(1, nodes):
            gpus, layout = (nodes - count) * each, self.configured.layout
            if gpus % (layout.replica * layout.lockstep) == 0:
                layout = replace(layout, data=gpus // layout.replica)
                one = estimate(self.work, layout, replace(hardware, gpus=gpus), self.responses)
                if one.fits:
                    times[count] = self.seconds(one, count * each)["step"]
        return min(times, key=times.__getitem__, default=None)


def stop_margin(training: Estimate) -> int:
    """Returns the seconds needed between Slurm's signal and the time limit to finish a step's updates and save."""
    return 300 * math.ceil((_GROWTH * training.training_seconds + _SAVING_SECONDS) / 300)


def make_plan(config: Config, hardware: Hardware, responses: Responses | None = None) -> Plan:
    config = config.for_training()
    model, parallel = config.model, config.parallel
    policy = read_architecture(model.path, model)[1]
    reference = reference_shape(config, policy)
    critic: ModelShape | None = None
    if config.algorithm.spec.needs_critic:
        critic = read_critic_shape(config.critic.path or model.path, model)[1]
    policy, critic = adapted_shapes(config, policy, critic)
    work = Workload(config, policy, reference, critic, hardware.device)
    responses = responses or assumed_responses(config, None, None, None)
    layouts = estimate_all(work, hardware, responses)
    if not layouts:
        raise DgpoError(f"no layout of this model uses {hardware.gpus} GPUs")
    problems, configured = [], None
    try:
        for shape in work.shapes:
            shape.check_layout(parallel)
        layout = replace(parallel.layout, data=parallel.data or max(1, hardware.gpus // parallel.layout.replica))
        if layout.ranks != hardware.gpus:
            context = " x parallel.context" if layout.context > 1 else ""
            sizes = f"parallel.tensor{context} x parallel.pipeline x parallel.data"
            raise DgpoError(f"{sizes} cannot make {hardware.gpus} GPUs")
        if layout.data % layout.lockstep:
            stage = layout.ranks // layout.pipeline
            raise DgpoError(f"parallel.expert ({layout.expert}) must divide the {stage} GPUs of a pipeline stage")
        configured = estimate(work, layout, hardware, responses)
        _run_startup_checks(work, hardware)
        if not configured.fits:
            raise DgpoError(f"by this estimate, {layout} does not fit {hardware.gpu_bytes / 1e9:.1f} GB")
    except DgpoError as error:
        problems.append(str(error))
    return Plan(work, hardware, responses, layouts, configured, problems)


def _run_startup_checks(work: Workload, hardware: Hardware) -> None:
    """Runs those of the trainer's startup checks that need only config.json."""
    config, rollout = work.config, work.config.rollout
    positions = check_shapes(config, work.policy.base, work.reference, work.critic)
    if not rollout.engine_spec.generates:
        return
    if not config.data.train:
        raise DgpoError("data.train must name at least one file")
    check_stop_ids(rollout.stop_token_ids, work.policy.vocab_size)
    if not config.algorithm.spec.generates:
        return
    if rollout.engine_spec.uses_vllm:
        check_engine_options(config)
        check_quantization(config, work.policy, on_cpus=False)
        if rollout.quantization and not hardware.device.has_fp8:
            raise DgpoError(f"the {hardware.device.name} cannot compute in FP8; set rollout.quantization=null")
        check_engine_split(config, work.policy, hardware.gpus)
    prompt = "data.max_prompt_tokens" if config.data.max_prompt_tokens else "even a prompt of one token"
    tokens = (config.data.max_prompt_tokens or 1) + rollout.max_response_tokens
    remedy = "lower rollout.max_response_tokens, or "
    check_length(config, tokens, positions, f"{prompt} with rollout.max_response_tokens", remedy)
