"""Defines a run's settings, each with its type, bounds and default. docs/configuration.md describes them."""

import re
from dataclasses import replace
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from megatron_dgpo.algorithm.schedules import learning_rate
from megatron_dgpo.config.algorithm import AlgorithmConfig, CriticConfig
from megatron_dgpo.config.data import DataConfig
from megatron_dgpo.config.engines import ENGINES, EngineSpec
from megatron_dgpo.config.layout import Layout
from megatron_dgpo.config.lora import LoraConfig
from megatron_dgpo.config.reward import CallsConfig, RewardConfig
from megatron_dgpo.config.value_types import (
    BelowOne,
    Count,
    Natural,
    NonNegative,
    Numeric,
    Positive,
    Section,
    Share,
    Text,
    UpToOne,
    UserPath,
    listed,
)

_SAMPLING_SETTINGS = {
    "group_size",
    "temperature",
    "max_staleness",
    "quantization",
    "routes",
    "dynamic_sampling",
    "skip_settled",
}
_QUANTISED_GAP = 0.5  # docs/verification.md has the gaps that were measured in FP8


def _server_url(value: str) -> str:
    parts = urlsplit(value)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or parts.username:
        raise ValueError("must look like http://HOST:PORT")
    return value.rstrip("/")


def _recompute(value: object) -> object:
    if value not in ("none", "full", "auto") and not (type(value) is int and value >= 0):
        raise ValueError("must be none, full, auto, or a number of layers")
    return value


def _stop_texts(value: object) -> object:
    if value is None:
        return []
    texts = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(text, str) for text in texts):  # YAML reads Observation: as a mapping, and 1.50 as 1.5
        raise ValueError("""rollout.stop must be a list of texts, each in quotes, as in ["Observation:"]""")
    return texts


def _stop_text(value: str) -> str:
    if re.search("[\ud800-\udfff\ufffd]", value):
        raise ValueError("holds a broken character; write it in UTF-8")
    return value


def _score_name(value: str) -> str:
    if not re.fullmatch(r"eval/[^/]+/(avg|cons|pass|reward|loss)", value):
        raise ValueError("must be eval/NAME/avg, /cons, /pass, /reward or /loss; the NAME * is the mean of all sets")
    return value


class YarnConfig(Section):
    factor: Annotated[float, Field(gt=1), Numeric]
    original_positions: Count | None = None


class ModelConfig(Section):
    path: Text
    reference_path: Text | None = None
    dtype: Literal["bfloat16", "float32"] = "bfloat16"
    max_positions: Count | None = None
    yarn: YarnConfig | None = None
    layer_spec: Literal["auto", "transformer_engine", "torch"] = "auto"


class ParallelConfig(Section):
    tensor: Count = 1
    pipeline: Count = 1
    context: Count = 1
    data: Count | None = None
    expert: Count = 1
    chunks: Count = 1
    sequence: bool = True
    overlap: bool = True
    timeout_minutes: Count = 120
    stall_minutes: Positive | None = 10

    @property
    def layout(self) -> Layout:
        """Returns the layout. If `data` is not set, it takes the smallest value that expert parallelism allows."""
        one = Layout(self.tensor, self.pipeline, 1, self.chunks, self.context, self.expert)
        return replace(one, data=self.data or one.lockstep)

    @property
    def ranks(self) -> int:
        return self.layout.ranks

    @model_validator(mode="after")
    def _chunks_need_stages(self) -> Self:
        if self.chunks > 1 and self.pipeline == 1:
            raise ValueError("parallel.chunks interleaves pipeline stages, so it needs a parallel.pipeline above 1")
        return self

    @model_validator(mode="after")
    def _experts_have_their_ranks(self) -> Self:
        if self.data and self.data % self.layout.lockstep:
            raise ValueError(
                f"parallel.expert ({self.expert}) takes its ranks from a pipeline stage's, so it must divide "
                f"parallel.tensor x parallel.context x parallel.data ({self.tensor * self.context * self.data})"
            )
        return self


class VllmConfig(Section):
    tensor: Count = 1
    memory_fraction: Share = 0.7
    options: dict[str, Any] = {}


class ServerConfig(Section):
    count: Count = 1
    urls: Annotated[list[Annotated[str, AfterValidator(_server_url)]], BeforeValidator(listed)] = []
    startup_seconds: Positive = 1800
    timeout_seconds: Positive = 120
    request_timeout_seconds: Positive = 3600
    retries: Natural = 3
    bucket_megabytes: Positive = 512

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len(set(self.urls)) < len(self.urls):
            raise ValueError("rollout.server.urls names a server twice")
        return self


class RolloutConfig(Section):
    engine: Literal[*ENGINES] = "transformers"  # type: ignore[valid-type]
    replay_path: UserPath | None = None
    record: bool = False
    routes: bool = False
    quantization: Literal["fp8"] | None = None
    group_size: Count = 16
    max_response_tokens: Count = 1024
    temperature: Positive = 1.0
    top_p: Share = 1.0
    top_k: Count | None = None
    stop_token_ids: list[Natural] | None = None
    stop: Annotated[list[Annotated[Text, AfterValidator(_stop_text)]], BeforeValidator(_stop_texts)] = []
    max_sequences: Count = 128
    dynamic_sampling: bool = False
    max_rounds: Count = 10
    skip_settled: bool = False
    max_logprob_gap: Positive | None = 0.2
    max_staleness: Natural = 0
    at_staleness_bound: Literal["restart", "wait"] = "restart"
    tools: Annotated[list[Text], BeforeValidator(listed)] = []
    environment: Text | None = None
    max_turns: Count = 10
    max_turn_tokens: Count | None = None
    calls: CallsConfig = CallsConfig()
    vllm: VllmConfig = VllmConfig()
    server: ServerConfig = ServerConfig()

    @property
    def engine_spec(self) -> EngineSpec:
        return ENGINES[self.engine]

    @property
    def has_turns(self) -> bool:
        return bool(self.tools or self.environment)

    @model_validator(mode="after")
    def _settings_suit_the_engine(self) -> Self:
        engine = self.engine_spec
        if not engine.generates and self.replay_path is None:
            raise ValueError("rollout.engine is replay, so rollout.replay_path must name the recorded file")
        if engine.generates and self.replay_path is not None:
            raise ValueError(f"rollout.replay_path is set, but rollout.engine is {self.engine}, not replay")
        if self.max_turn_tokens and not self.has_turns and engine.generates:
            raise ValueError(
                "rollout.max_turn_tokens needs rollout.tools or rollout.environment; a response of one turn has the "
                "limit rollout.max_response_tokens"
            )
        if self.max_staleness and engine.generates and not engine.can_pause:
            raise ValueError(
                f"rollout.max_staleness needs rollout.engine: vllm_server or vllm; {self.engine} cannot pause"
            )
        if self.quantization and engine.generates and not engine.can_quantize:
            raise ValueError(
                f"rollout.quantization needs rollout.engine: vllm or vllm_server; with {self.engine}, set it to null"
            )
        return self


class TrainConfig(Section):
    steps: Count = 100
    epochs: Positive | None = None
    prompts_per_step: Count = 8
    prompts_per_update: Count | None = None
    ppo_epochs: Count = 1
    lr: NonNegative = 1e-6
    warmup_steps: Natural = 0
    lr_decay: Literal["none", "linear", "cosine"] = "none"
    lr_final_share: UpToOne = 0
    lr_decay_steps: Count | None = None
    dither_masters: bool = False
    weight_decay: NonNegative = 0.1
    decay_norms_and_biases: bool = False
    betas: tuple[BelowOne, BelowOne] = (0.9, 0.999)
    grad_clip: Positive = 1.0
    max_tokens_per_microbatch: Count = 24576
    recompute: Annotated[Literal["none", "full", "auto"] | int, BeforeValidator(_recompute)] = "none"
    share_prompts: bool = True
    router_replay: bool = True
    max_skipped_updates: Count = 5
    time_budget_minutes: Positive | None = None

    @model_validator(mode="after")
    def _one_length(self) -> Self:
        if self.epochs and "steps" in self.model_fields_set:
            raise ValueError("train.steps and train.epochs both give the length of the run; keep one")
        return self


class EvalConfig(Section):
    every: Count | None = None
    samples: Count = 32
    temperature: NonNegative = 1.0
    top_p: Share = 0.7
    top_k: Count | None = None
    max_response_tokens: Count | None = None


class ReportConfig(Section):
    every: Count = 10
    responses: Natural = 4
    samples: Natural = 4
    peak_tflops: Positive | None = None
    profile_step: Count | None = None
    wandb_project: Text | None = None
    wandb_name: Text | None = None
    progress_seconds: Positive = 60


class CheckpointConfig(Section):
    every: Count = 10
    keep: Count = 2
    keep_best: Annotated[str, AfterValidator(_score_name)] | None = None
    export_every: Count | None = None
    start_from: UserPath | None = None


class Config(Section):
    output_dir: UserPath
    seed: Annotated[int, Field(ge=0, lt=2**63), Numeric] = 0
    model: ModelConfig
    lora: LoraConfig = LoraConfig()
    parallel: ParallelConfig = ParallelConfig()
    data: DataConfig = DataConfig()
    algorithm: AlgorithmConfig = AlgorithmConfig()
    critic: CriticConfig = CriticConfig()
    reward: RewardConfig = RewardConfig()
    rollout: RolloutConfig = RolloutConfig()
    train: TrainConfig = TrainConfig()
    eval: EvalConfig = EvalConfig()
    report: ReportConfig = ReportConfig()
    checkpoint: CheckpointConfig = CheckpointConfig()

    @property
    def shares_reference(self) -> bool:
        """Returns whether the reference is the policy without its LoRA adapters, and so needs no extra weights."""
        return self.lora.is_on and not self.model.reference_path

    @property
    def eval_response_tokens(self) -> int:
        return self.eval.max_response_tokens or self.rollout.max_response_tokens

    def for_training(self) -> Self:
        """Returns the settings that training reads. SFT samples nothing, so only `dgpo eval` uses its engine."""
        if self.algorithm.spec.generates:
            return self
        rollout = RolloutConfig(group_size=1).model_dump(include=_SAMPLING_SETTINGS)
        if not self.rollout.replay_path:
            rollout["engine"] = "transformers"
        return self.changed(rollout=rollout)

    def learning_rate(self, step: int, critic: bool = False) -> float:
        """Returns the step's learning rate. The policy's schedule starts after the critic's warm-up (`steps_alone`)."""
        train = self.train
        own = self.critic if critic else train
        idle = self.critic.steps_alone if self.algorithm.spec.needs_critic and not critic else 0
        steps = (train.lr_decay_steps or train.steps) - idle
        return learning_rate(own.lr, max(0, step - idle), own.warmup_steps, train.lr_decay, train.lr_final_share, steps)

    @model_validator(mode="before")
    @classmethod
    def _stale_or_quantised_responses_are_corrected_by_default(cls, settings: Any) -> Any:
        rollout, algorithm = settings.get("rollout"), settings.get("algorithm", {})
        overlapped = isinstance(rollout, dict) and rollout.get("max_staleness")
        engine = ENGINES.get(str(rollout.get("engine"))) if overlapped else None
        if engine and engine.offloads_trainer:  # it cannot generate during training, so restarts would be common
            settings = settings | {"rollout": {"at_staleness_bound": "wait"} | rollout}
        if quantised := isinstance(rollout, dict) and rollout.get("quantization"):
            settings = settings | {"rollout": {"max_logprob_gap": _QUANTISED_GAP} | settings["rollout"]}
        if (overlapped or quantised) and isinstance(algorithm, dict) and algorithm.get("old_logprobs") != "engine":
            return settings | {"algorithm": {"importance_cap": 2.0} | algorithm}
        return settings

    @model_validator(mode="after")
    def _an_objective_without_rewards_has_what_it_needs(self) -> Self:
        name, spec, best = self.algorithm.name, self.algorithm.spec, self.checkpoint.keep_best
        if name == "distill" and not (self.model.reference_path or self.lora.path):
            raise ValueError("distill needs a teacher; name it in model.reference_path")
        for setting in ("dynamic_sampling", "skip_settled"):
            if spec.generates and not spec.uses_reward and getattr(self.rollout, setting):
                raise ValueError(f"rollout.{setting} chooses prompts by rewards, which {name} does not use; unset it")
        if not spec.generates and self.rollout.engine_spec.on_servers:
            raise ValueError(f"{name} generates nothing, so its servers would be idle; choose another rollout.engine")
        if best and best.endswith("/loss") == spec.generates:
            scores = "avg, cons, pass and reward" if spec.generates else "only eval/NAME/loss"
            raise ValueError(f"checkpoint.keep_best is {best}, but the evaluations of {name} give {scores}")
        return self

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        rollout, algorithm = self.rollout, self.algorithm
        if (rollout.top_p < 1 or rollout.top_k) and algorithm.uses_engine_logprobs and algorithm.spec.uses_reward:
            cut, off = ("rollout.top_k", "null") if rollout.top_k else ("rollout.top_p below 1", "1")
            hint = " (rollout.quantization turns the cap on, unless it is set to null)" if rollout.quantization else ""
            raise ValueError(
                f"{cut} rules tokens out, which no ratio of probabilities can correct: set it to {off}, "
                f"or use neither algorithm.importance_cap nor algorithm.old_logprobs: engine{hint}"
            )
        alone = rollout.group_size == 1 and algorithm.spec.generates
        if alone and (rollout.dynamic_sampling or algorithm.spec.needs_groups):
            raise ValueError(
                "rollout.group_size is 1, but must be greater than or equal to 2 for a group's rewards to differ; "
                "a group of one needs a critic, as in algorithm.name ppo, and no dynamic sampling"
            )
        if alone and rollout.skip_settled:
            raise ValueError(
                "rollout.skip_settled would skip every problem, since a group of one always has equal rewards; "
                "unset it, or raise rollout.group_size"
            )
        if self.lora.is_on and self.model.reference_path and self.algorithm.reference_moves:
            raise ValueError(
                "with LoRA a moving reference is an adapter on the policy's base; unset model.reference_path"
            )
        if self.rollout.tools and "tools" in self.data.chat_template_options:
            raise ValueError("rollout.tools gives the template its tools, so data.chat_template_options cannot")
        for name, source in self.data.sources.items():
            own = sorted(key for key in source.model_fields_set if key.startswith("chat_template"))
            if own and rollout.has_turns:
                raise ValueError(
                    f"with tools or an environment all sources share one template, but {name} sets {own[0]}"
                )
        if self.rollout.routes and not self.train.router_replay:
            raise ValueError("rollout.routes asks for routes that train.router_replay: false would not use")
        if self.reward.overlong_buffer > self.rollout.max_response_tokens:
            raise ValueError("reward.overlong_buffer cannot exceed rollout.max_response_tokens")
        if not rollout.engine_spec.generates:  # the file gives the prompts and the size of each step
            if self.train.epochs:
                raise ValueError("a replay has no epochs; give train.steps")
            return self
        if not self.data.train and not self.data.eval:  # `dgpo eval` needs only data.eval
            raise ValueError("data.train must name at least one file")
        per_step, per_update = self.train.prompts_per_step, self.train.prompts_per_update
        if per_update and per_step % per_update:
            raise ValueError(f"train.prompts_per_update ({per_update}) must divide train.prompts_per_step ({per_step})")
        return self
