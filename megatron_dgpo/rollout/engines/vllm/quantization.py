"""`rollout.quantization: fp8`: vLLM quantises each layer of the policy again at every weight sync.

The weights get one scale for each output channel, and the activations one for each token. On CUDA, that scheme runs on
kernels that come with vLLM, while scales for blocks would need nvcc. Embeddings, the head, the norms and the KV cache
keep the model's dtype.
"""

import socket
from typing import Any

import torch

from megatron_dgpo.config.schema import Config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.shape import ModelShape

_LEAST_CAPABILITY = (8, 9)


def quantization_options(config: Config, shape: ModelShape) -> dict[str, Any]:
    if not config.rollout.quantization:
        return {}
    # On a CPU without bf16 units the engine would otherwise compute in fp32, in which vLLM refuses FP8.
    options: dict[str, Any] = {"quantization": "fp8_per_channel", "dtype": "bfloat16"}
    if shape.experts:
        # The default backend makes its stride tensors anew at each weight sync. Its CUDA graphs would go on reading the
        # old ones, which are freed.
        options["moe_backend"] = "triton"
        options["quantization_config"] = {"ignore": ["*.mlp.gate"]}  # a rounded router would choose other experts
    return options


def check_quantization(config: Config, shape: ModelShape, on_cpus: bool) -> None:
    if not config.rollout.quantization:
        return
    given = {key.replace("-", "_") for key in config.rollout.vllm.options}
    if taken := sorted(given & {"quantization", *quantization_options(config, shape)}):
        raise DgpoError(f"rollout.vllm.options cannot set {taken[0]}, because rollout.quantization decides it")
    if on_cpus and shape.experts:
        raise DgpoError("vLLM's CPU build cannot run a mixture of experts in FP8; set rollout.quantization=null")
    if config.model.dtype != "bfloat16":
        raise DgpoError(
            f"vLLM cannot run a {config.model.dtype} model in FP8; "
            "set model.dtype=bfloat16, or rollout.quantization=null"
        )


def check_quantization_device(config: Config) -> None:
    """Raises an error if FP8 is requested and a local GPU is too old. Call it on a node that will run vLLM."""
    if not config.rollout.quantization or not torch.cuda.is_available():
        return
    for gpu in range(torch.cuda.device_count()):
        if (found := torch.cuda.get_device_capability(gpu)) < _LEAST_CAPABILITY:
            raise DgpoError(
                "rollout.quantization fp8 needs GPUs of compute capability 8.9 or above (Ada, Hopper or newer), but "
                f"GPU {gpu} of {socket.gethostname()} has {found[0]}.{found[1]}; set rollout.quantization=null"
            )
