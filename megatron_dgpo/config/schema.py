"""Every setting of a run, with its type, bounds and default. docs/configuration.md describes each."""

import os
import re
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from megatron_dgpo.algorithm.schedules import learning_rate
from megatron_dgpo.config.presets import BUILT_IN_CREDIT, PRESETS, Parts


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _server_url(value: str) -> str:
    parts = urlsplit(value)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or parts.username:
        raise ValueError("must look like http://HOST:PORT")
    return value.rstrip("/")


def _credit_rule(value: str) -> str:
    if value not in BUILT_IN_CREDIT and ":" not in value:
        raise ValueError(f"must be {', '.join(BUILT_IN_CREDIT)}, file.py:name or module:name")
    return value


def _recompute(value: object) -> object:
    if value not in ("none", "full", "auto") and not (type(value) is int and value >= 0):
        raise ValueError("must be none, full, auto, or a number of layers")
    return value


def _benchmark_name(value: str) -> str:
    if not re.fullmatch(r"\w[\w.+ -]{0,99}", value):
        raise ValueError("names a file, so it may hold only letters, digits, spaces and _ . + -")
    return value


def _score_name(value: str) -> str:
    if not re.fullmatch(r"eval/[^/]+/(avg|cons|pass)", value):
        raise ValueError("must be eval/NAME/avg, eval/NAME/cons or eval/NAME/pass; the NAME * is the mean of all sets")
    return value


def _encoding(value: str) -> str:
    try:
        b" ".decode(value, "ignore")
    except LookupError:
        raise ValueError("must be a text encoding, such as cp1252 or gb18030") from None
    return value


def _template_options(value: dict[str, Any]) -> dict[str, Any]:
    ours = r"conversation|messages|tokenize|add_generation_prompt|continue_final_message|chat_template|return_\w+"
    if taken := [key for key in value if re.fullmatch(ours, key)]:
        raise ValueError(f"data.chat_template_options cannot set {taken[0]}: the trainer decides it")
    return value


def _template(value: str) -> str:
    if re.search(r"[\x00-\x08\x0b-\x1f]", value):
        raise ValueError("holds a control character: in YAML, write a backslash inside single quotes")
    return value


_Number = BeforeValidator(_not_boolean)
Count = Annotated[int, Field(ge=1), _Number]
Natural = Annotated[int, Field(ge=0), _Number]
Positive = Annotated[float, Field(gt=0), _Number]
NonNegative = Annotated[float, Field(ge=0), _Number]
BelowOne = Annotated[float, Field(ge=0, lt=1), _Number]
UpToOne = Annotated[float, Field(ge=0, le=1), _Number]
Share = Annotated[float, Field(gt=0, le=1), _Number]
Text = Annotated[str, Field(min_length=1)]
UserPath = Annotated[Path, AfterValidator(lambda path: Path(os.path.expanduser(path)))]  # noqa: PTH111 (it may raise)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


class ModelConfig(Section):
    path: Text
    reference_path: Text | None = None
    dtype: Literal["bfloat16", "float32"] = "bfloat16"
    max_positions: Count | None = None
    layer_spec: Literal["auto", "transformer_engine", "torch"] = "auto"


class ParallelConfig(Section):
    tensor: Count = 1
    pipeline: Count = 1
    data: Count | None = None
    chunks: Count = 1
    sequence: bool = True
    overlap: bool = True
    timeout_minutes: Count = 120
    stall_minutes: Positive | None = 10

    @property
    def ranks(self) -> int:
        return self.tensor * self.pipeline * (self.data or 1)

    @model_validator(mode="after")
    def _chunks_need_stages(self) -> Self:
        if self.chunks > 1 and self.pipeline == 1:
            raise ValueError("parallel.chunks interleaves pipeline stages, so it needs a parallel.pipeline above 1")
        return self


class DataConfig(Section):
    train: Annotated[list[UserPath], BeforeValidator(_listed)] = []
    eval: dict[Annotated[str, AfterValidator(_benchmark_name)], UserPath] = {}
    prompt_column: Text | None = None
    answer_column: Text | None = None
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    skip_invalid: bool = False
    prompt_template: Annotated[str, AfterValidator(_template)] | None = None
    chat_template: bool = True
    max_prompt_tokens: Count | None = None
    system_prompt: str | None = None
    template_columns: Annotated[list[Text], BeforeValidator(_listed)] = []
    chat_template_options: Annotated[dict[str, Any], AfterValidator(_template_options)] = {}
    chat_template_date: date = date(2026, 1, 1)
    continue_assistant: bool = False
    choices_column: Text | None = None
    choice_answer: Literal["letter", "index", "index_from_1", "text"] | None = None
    answer_list: Literal["any", "all"] | None = None

    @model_validator(mode="after")
    def _templates_agree_with_their_columns(self) -> Self:
        template = self.prompt_template or "{question}"
        uses_columns = any(f"{{{name}}}" in template for name in self.template_columns)
        if template not in ("dapo", "boxed") and template.count("{question}") not in (1, 1 - uses_columns):
            raise ValueError(
                "data.prompt_template must be dapo, boxed, or a text that holds {question} once, "
                "or that names one of data.template_columns"
            )
        for name in self.template_columns:
            if f"{{{name}}}" not in template + (self.system_prompt or ""):
                raise ValueError(
                    f"data.template_columns lists {name}, but {{{name}}} is in neither data.prompt_template "
                    "nor data.system_prompt"
                )
        return self


class FipoConfig(Section):
    half_life: Positive = 32
    bounds: tuple[NonNegative, Positive] = (1.0, 1.2)
    safety_ratio: Positive = 10
    drop_unstable: bool = True


class AlgorithmConfig(Section):
    name: Literal["dgpo", "grpo", "dapo", "fipo", "ppo", "gspo", "cispo", "dr_grpo", "rloo"] = "dgpo"
    # These stay None in a saved configuration too, so that another name there still brings its own parts.
    credit: Annotated[Text, AfterValidator(_credit_rule)] | None = None
    aggregation: Literal["sequence_mean", "token_mean", "sequence_sum", "constant"] | None = None
    advantage: Literal["normalised", "centred", "leave_one_out", "critic"] | None = None
    surrogate: Literal["token_ratio", "sequence_ratio", "clipped_weight"] | None = None
    clip_low: UpToOne | None = None
    clip_high: NonNegative | None = None
    clip_dual: NonNegative | None = None
    kl_coef: NonNegative | None = None

    tau: Positive = 0.5
    kappa: NonNegative = 1.0
    entropy_norm: Literal["log_vocab", "none"] = "log_vocab"
    divergence: Literal["hellinger", "reverse_kl"] = "hellinger"
    tau_final: Positive | None = None
    kappa_final: NonNegative | None = None
    schedule: Literal["linear", "cosine"] = "linear"
    schedule_steps: Count | None = None
    target_weight_std: Positive | None = None
    fipo: FipoConfig = FipoConfig()
    old_logprobs: Literal["trainer", "engine"] = "trainer"
    importance_cap: Annotated[float, Field(ge=1), _Number] | None = None
    importance_floor: UpToOne = 0
    importance_mode: Literal["truncate", "mask"] = "truncate"
    importance_level: Literal["token", "sequence", "geometric"] = "token"
    reference_reset_every: Count | None = None
    reference_decay: BelowOne | None = None

    @property
    def reference_moves(self) -> bool:
        return bool(self.reference_reset_every) or self.reference_decay is not None

    @property
    def parts(self) -> Parts:
        preset = PRESETS[self.name]
        return replace(preset, **self.model_dump(include=set(vars(preset)), exclude_none=True))

    @property
    def uses_engine_logprobs(self) -> bool:
        return self.old_logprobs == "engine" or self.importance_cap is not None

    @model_validator(mode="after")
    def _settings_agree(self) -> Self:
        if 0 < self.parts.clip_dual <= 1:
            raise ValueError("algorithm.clip_dual must be above 1, or 0 for none")
        if self.fipo.bounds[0] > self.fipo.bounds[1]:
            raise ValueError("algorithm.fipo.bounds must be [lowest, highest]")
        if self.tau_final and self.target_weight_std:
            raise ValueError("algorithm.tau_final and algorithm.target_weight_std would both decide tau; keep one")
        for name in ("tau_final", "kappa_final", "target_weight_std"):
            if getattr(self, name) is not None and self.parts.credit != "divergence":
                raise ValueError(f"algorithm.{name} steers DGPO's weights, but the credit rule is {self.parts.credit}")
        if self.old_logprobs == "engine" and self.importance_cap:
            raise ValueError("with algorithm.old_logprobs: engine, algorithm.importance_cap has nothing to correct")
        chosen = self.importance_floor, self.importance_mode, self.importance_level
        if not self.importance_cap and chosen != (0, "truncate", "token"):
            raise ValueError("the importance correction is off until algorithm.importance_cap is set")
        if self.parts.clip_dual and self.parts.surrogate == "clipped_weight":
            raise ValueError("the surrogate clipped_weight has no dual clip; set algorithm.clip_dual to 0")
        if self.reference_reset_every and self.reference_decay is not None:
            raise ValueError("algorithm.reference_reset_every and reference_decay would both move it; keep one")
        if self.reference_moves and not self.parts.needs_reference:
            raise ValueError(f"{self.name} with the credit rule {self.parts.credit} has no reference that could move")
        return self


class CriticConfig(Section):
    path: Text | None = None
    lr: NonNegative = 1e-5
    warmup_steps: Natural = 0
    steps_alone: Natural = 0
    gamma: UpToOne = 1.0
    gae_lambda: UpToOne = 1.0
    clip: Positive = 0.5


BUILT_IN = "built_in"


class WeightedFunction(Section):
    function: Text
    weight: Annotated[float, _Number] = 1.0
    name: Text | None = None
    options: dict[str, Any] = {}

    @property
    def label(self) -> str:
        return self.name or self.function.rpartition(":")[2]


def _functions(value: object) -> object:
    """Checked here, since an error inside a union would be explained by its first member."""
    if not isinstance(value, list | dict):
        return value
    entries = [
        {"function": one} if isinstance(one, str) else one for one in (value if type(value) is list else [value])
    ]
    try:
        functions = list(map(WeightedFunction.model_validate, entries))
    except ValidationError:
        functions = []
    if not functions:
        raise ValueError("reward.function must be file.py:name, or a list of {function, weight, name, options}")
    if len({one.label for one in functions}) < len(functions):
        raise ValueError("two functions of reward.function have one name; give each its own, as in {name: length}")
    return functions


class RewardConfig(Section):
    function: Annotated[Text | list[WeightedFunction] | None, BeforeValidator(_functions)] = None
    workers: Count = 2
    strict: bool = False
    concurrency: Count = 32
    timeout_seconds: Positive | None = None
    memory_megabytes: Count = 4096
    on_failure: Annotated[float, _Number] = -1.0
    max_failure_rate: UpToOne = 0.25
    overlong_buffer: Natural = 0
    on_truncation: Annotated[float, _Number] | None = None

    @property
    def functions(self) -> list[WeightedFunction]:
        """Empty for the built-in reward alone."""
        if isinstance(self.function, str):
            return [] if self.function == BUILT_IN else [WeightedFunction(function=self.function)]
        return self.function or []


class VllmConfig(Section):
    tensor: Count = 1
    memory_fraction: Share = 0.7
    options: dict[str, Any] = {}


class ServerConfig(Section):
    count: Count = 1
    urls: Annotated[list[Annotated[str, AfterValidator(_server_url)]], BeforeValidator(_listed)] = []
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
    engine: Literal["transformers", "vllm", "vllm_server", "replay"] = "transformers"
    replay_path: UserPath | None = None
    record: bool = False
    group_size: Count = 16
    max_response_tokens: Count = 1024
    temperature: Positive = 1.0
    top_p: Share = 1.0
    stop_token_ids: list[Natural] | None = None
    max_sequences: Count = 128
    dynamic_sampling: bool = False
    max_rounds: Count = 10
    max_logprob_gap: Positive | None = 0.2
    max_staleness: Natural = 0
    at_staleness_bound: Literal["restart", "wait"] = "restart"
    vllm: VllmConfig = VllmConfig()
    server: ServerConfig = ServerConfig()

    @model_validator(mode="after")
    def _settings_suit_the_engine(self) -> Self:
        if self.engine == "replay" and self.replay_path is None:
            raise ValueError("rollout.engine is replay, so rollout.replay_path must name the recorded file")
        if self.engine != "replay" and self.replay_path is not None:
            raise ValueError(f"rollout.replay_path is set, but rollout.engine is {self.engine}, not replay")
        if self.max_staleness and self.engine == "transformers":
            raise ValueError(
                "rollout.max_staleness needs rollout.engine: vllm_server or vllm; transformers cannot pause"
            )
        return self


class TrainConfig(Section):
    steps: Count = 100
    prompts_per_step: Count = 8
    prompts_per_update: Count | None = None
    lr: NonNegative = 1e-6
    warmup_steps: Natural = 0
    lr_decay: Literal["none", "linear", "cosine"] = "none"
    lr_final_share: UpToOne = 0
    lr_decay_steps: Count | None = None
    dither_masters: bool = False
    weight_decay: NonNegative = 0.1
    betas: tuple[BelowOne, BelowOne] = (0.9, 0.999)
    grad_clip: Positive = 1.0
    max_tokens_per_microbatch: Count = 24576
    recompute: Annotated[Literal["none", "full", "auto"] | int, BeforeValidator(_recompute)] = "none"
    max_skipped_updates: Count = 5
    time_budget_minutes: Positive | None = None


class EvalConfig(Section):
    every: Count | None = None
    samples: Count = 32
    temperature: NonNegative = 1.0
    top_p: Share = 0.7


class ReportConfig(Section):
    every: Count = 10
    responses: Natural = 4
    peak_tflops: Positive | None = None
    profile_step: Count | None = None
    wandb_project: Text | None = None
    progress_seconds: Positive = 60


class CheckpointConfig(Section):
    every: Count = 10
    keep: Count = 2
    keep_best: Annotated[str, AfterValidator(_score_name)] | None = None
    export_every: Count | None = None


class Config(Section):
    output_dir: UserPath
    seed: Annotated[int, Field(ge=0, lt=2**63), _Number] = 0
    model: ModelConfig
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

    def learning_rate(self, step: int, critic: bool = False) -> float:
        """The policy's schedule begins once the critic's steps alone are over."""
        train, own = self.train, self.critic if critic else self.train
        idle = self.critic.steps_alone * (self.algorithm.parts.needs_critic and not critic)
        steps = (train.lr_decay_steps or train.steps) - idle
        return learning_rate(own.lr, max(0, step - idle), own.warmup_steps, train.lr_decay, train.lr_final_share, steps)

    @model_validator(mode="before")
    @classmethod
    def _stale_responses_are_corrected_by_default(cls, settings: Any) -> Any:
        rollout, algorithm = settings.get("rollout"), settings.get("algorithm", {})
        overlapped = isinstance(rollout, dict) and rollout.get("max_staleness")
        if overlapped and rollout.get("engine") == "vllm":  # with no time during training, restarts would be frequent
            settings = settings | {"rollout": {"at_staleness_bound": "wait"} | rollout}
        if overlapped and isinstance(algorithm, dict) and algorithm.get("old_logprobs") != "engine":
            return settings | {"algorithm": {"importance_cap": 2.0} | algorithm}
        return settings

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        if self.rollout.top_p < 1 and self.algorithm.uses_engine_logprobs:
            raise ValueError(
                "rollout.top_p below 1 rules tokens out, which no ratio of probabilities can correct: set it to 1, "
                "or do without algorithm.importance_cap and algorithm.old_logprobs: engine"
            )
        if self.rollout.group_size == 1 and (self.rollout.dynamic_sampling or not self.algorithm.parts.needs_critic):
            raise ValueError(
                "rollout.group_size is 1, but must be greater than or equal to 2 for a group's rewards to differ; "
                "only a critic does without, as in algorithm.name ppo with no dynamic sampling"
            )
        if self.reward.overlong_buffer > self.rollout.max_response_tokens:
            raise ValueError("reward.overlong_buffer cannot exceed rollout.max_response_tokens")
        if self.rollout.engine == "replay":  # the file gives the prompts and the size of each step
            return self
        if not self.data.train and not self.data.eval:  # `dgpo eval` needs no more than the latter
            raise ValueError("data.train must name at least one file")
        per_step, per_update = self.train.prompts_per_step, self.train.prompts_per_update
        if per_update and per_step % per_update:
            raise ValueError(f"train.prompts_per_update ({per_update}) must divide train.prompts_per_step ({per_step})")
        return self
