"""Lists each rollout engine's properties. Other code reads these instead of comparing `rollout.engine` with a name."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EngineSpec:
    generates: bool = True
    """This is false if the responses come from a file."""
    uses_vllm: bool = False
    """The engine needs vLLM, and reads the settings under `rollout.vllm`."""
    on_servers: bool = False
    """The engine has processes and GPUs of its own, so it can generate while the ranks train."""
    offloads_trainer: bool = False
    """The engine needs the ranks' GPU memory, so the trainer's state moves to the host during generation."""
    can_pause: bool = False
    """An unfinished response can go on after a weight sync."""
    can_quantize: bool = False
    preload: tuple[str, ...] = ()
    """Local ranks are forked from one process, which imports these modules for all of them."""

    @property
    def is_colocated_vllm(self) -> bool:
        return self.uses_vllm and not self.on_servers


NO_ENGINE = EngineSpec(generates=False)
ENGINES = {
    "transformers": EngineSpec(
        preload=("megatron_dgpo.rollout.engines.transformers_engine", "transformers.models.qwen2.modeling_qwen2")
    ),
    "vllm": EngineSpec(
        uses_vllm=True,
        offloads_trainer=True,
        can_pause=True,
        can_quantize=True,
        preload=("megatron_dgpo.rollout.engines.vllm.replica",),
    ),
    "vllm_server": EngineSpec(uses_vllm=True, on_servers=True, can_pause=True, can_quantize=True),
    "replay": NO_ENGINE,
}
