"""Lists the checks of each part. A check is one command that runs some of our tests or one of our benchmarks."""

import shlex
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Check:
    name: str
    about: str
    arguments: list[str]
    """These follow `python3`."""
    share: float = 0.5
    """The check may take this share of its part's time."""
    cpu_arguments: list[str] = field(default_factory=list)
    """These are added with --cpu."""
    alone: bool = False
    """No other check runs at the same time."""
    by_default: bool = True
    launcher: list[str] = field(default_factory=list)
    """This program starts `python3`. The check is not run without it, or on CPUs."""
    variables: dict[str, str] = field(default_factory=dict)
    cpu_variables: dict[str, str] = field(default_factory=dict)

    @property
    def is_test(self) -> bool:
        return self.arguments[:2] == ["-m", "pytest"]


def _pytest(node: str) -> list[str]:
    return ["-m", "pytest", "-m", "gpu", f"tests/{node}"]


def _gradients(name: str, about: str) -> Check:
    return Check(name, about, _pytest(f"gpu/test_gradients.py::test_{name.replace('-', '_')}"))


def _benchmark(name: str, about: str, command: str, tiny: str, share: float, by_default: bool = True) -> Check:
    return Check(
        name, about, shlex.split(f"benchmarks/{command}"), share, shlex.split(tiny), alone=True, by_default=by_default
    )


_KERNELS, _DEVICE, _JOBS = "algorithm/head/test_kernels.py", "gpu/test_device.py", "gpu/test_jobs.py"

# The checks start in this order. Those with several ranks come first, since they slow whatever shares their GPU.
TESTS = [
    Check("transformer-engine", "Gradients through its kernels", _pytest("gpu/test_transformer_engine.py"), share=0.7),
    Check("resume", "A killed run resumes", _pytest(f"{_JOBS}::test_a_killed_run_ends_like_an_unbroken_one")),
    _gradients("tp2-pp2", "Gradients at TP2 x PP2 over NCCL"),
    _gradients("combined-layouts", "Gradients at EP2 x CP2 x TP2, and LoRA's at TP2 x PP2"),
    Check("offload", "An offload frees its memory and changes no result", _pytest(f"{_DEVICE}::TestOffload")),
    _gradients("dp2", "Gradients at DP2 over NCCL"),
    _gradients("cp2", "Gradients at CP2 over NCCL"),
    _gradients("ep2", "Gradients at EP2 over NCCL"),
    Check(
        "train",
        "`dgpo train` learns the demo's task in bf16",
        _pytest(f"{_JOBS}::test_the_demo_task_is_learnt"),
        share=0.7,
    ),
    Check("doctor", "`dgpo doctor` passes for one_node.yaml", _pytest(f"{_JOBS}::test_the_doctor_passes")),
    Check(
        "kernels",
        "The head's Triton kernels against float64",
        _pytest(_KERNELS),
        cpu_variables={"TRITON_INTERPRET": "1"},
    ),
    Check(
        "sanitizer",
        "The same under compute-sanitizer's memcheck",
        _pytest(_KERNELS),
        launcher=["compute-sanitizer", "--error-exitcode=1", "--kernel-name", "regex=(sweep|gradient)_kernel"],
        # With torch's cache, an access past a tensor's end would still be inside an allocation.
        variables={"PYTORCH_NO_CUDA_MEMORY_CACHING": "1"},
    ),
    Check("host-sync", "The host never waits in a micro-batch", _pytest(f"{_DEVICE}::test_the_host_never_waits")),
    _gradients("dgpo", "DGPO's gradients"),
    _gradients("shared-prompts", "Gradients with shared prompts"),
    _gradients("experts", "Gradients of a mixture of experts"),
    _gradients("lora", "LoRA's gradients"),
    _gradients("ppo", "The gradients of PPO's policy and critic"),
    _gradients("distillation", "Gradients of distillation and of the exact KL penalty"),
    _gradients("sft", "SFT's gradients"),
    Check("vllm", "Colocated vLLM follows the trainer", _pytest("gpu/test_vllm.py::test_on_one_gpu"), alone=True),
    Check(
        "vllm-4-gpus",
        "vLLM at TP2, on servers, and in the doctor; give it --minutes 20",
        _pytest("gpu/test_vllm.py::TestOnFourGpus"),
        share=1,
        alone=True,
        by_default=False,
    ),
]

SPEED = [
    _benchmark(
        "head",
        "The head at Qwen2.5-7B's width, beside dense PyTorch, TRL, verl and Liger",
        "head.py --tokens 8192 --width 3584 --vocab 152064 --repeats 5",
        "--tokens 64 --width 128 --vocab 4096 --repeats 1",
        share=0.2,
    ),
    _benchmark(
        "update",
        "An update of Qwen2.5-1.5B beside TRL's, on the same rollouts",
        "beside_trl.py update",
        "--size tiny --length 32",
        share=0.25,
    ),
    _benchmark(
        "generation",
        "The built-in engine beside transformers' generate and its continuous batching",
        "generation.py",
        "--size tiny --responses 16 --length 8",
        share=0.2,
    ),
    _benchmark(
        "step",
        "A whole step of Qwen2.5-1.5B beside TRL's",
        "beside_trl.py step",
        "--size tiny --length 8 --prompts 2",
        share=0.25,
    ),
    _benchmark(
        "one-node",
        "A full-length update of one_node.yaml, beside the plan",
        "full_length.py examples/one_node.yaml",
        "--tiny",
        share=0.3,
    ),
    _benchmark(
        "lora-7b",
        "The same for lora_7b.yaml, on 2 prompts instead of its 8",
        "full_length.py examples/lora_7b.yaml train.prompts_per_update=2",
        "--tiny",
        share=0.4,
    ),
    _benchmark(
        "lora-7b-whole",
        "The same on all 8 prompts",
        "full_length.py examples/lora_7b.yaml",
        "--tiny",
        share=0.8,
        by_default=False,
    ),
]

PARTS = {"tests": TESTS, "speed": SPEED}
