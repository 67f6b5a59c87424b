"""Lets unedited megatron-core run on CPUs. Nothing here is active when CUDA is available.

Megatron's modules get their own `torch`, in which "cuda" means the CPU. Other code in the process, such as
transformers, keeps the real one. The patched Tensor methods answer differently only when Megatron calls them.
"""

import contextlib
import importlib
import sys
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import torch

from megatron_dgpo.algorithm.head.tiles import operand

_CPU = torch.device("cpu")
_USED = ("distributed", "models.gpt", "models.gpt.gpt_layer_specs", "optimizer", "pipeline_parallel.schedules")
_CUDA_ONLY = ("transformer_engine", "apex", "amp_C", "fused_weight_gradient_mlp_cuda")
_FACTORIES = ("arange", "empty", "full", "ones", "tensor", "zeros")


class _Overlay(ModuleType):
    """Wraps a module and replaces some of its attributes."""

    def __init__(self, base: ModuleType, **replaced: Any) -> None:
        super().__init__(base.__name__)
        self.__dict__.update(replaced, _base=base)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._base, name)


class _DeviceType(type):
    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, torch.device)

    def __call__(cls, kind: Any, *index: Any) -> torch.device:
        return _CPU if _names_cuda(kind) else torch.device(kind, *index)


class _Stream:
    """Replaces a CUDA stream with one that does nothing, because CPU work is finished when its call returns."""

    def __init__(self, *_: Any, **__: Any) -> None: ...

    def wait_stream(self, _: Any) -> None: ...

    def synchronize(self) -> None: ...

    def record_event(self) -> "_Stream":
        return self


def _names_cuda(device: object) -> bool:
    return str(device).startswith("cuda")


def _on_cpu(factory: Callable[..., torch.Tensor]) -> Callable[..., torch.Tensor]:
    def make(*args: Any, **options: Any) -> torch.Tensor:
        return factory(*args, **(options | {"device": _CPU} if _names_cuda(options.get("device")) else options))

    return make


def _for_megatron(method: str, replacement: Callable[..., Any]) -> None:
    original = getattr(torch.Tensor, method)

    def dispatch(*args: Any, **options: Any) -> Any:
        if sys._getframe(1).f_globals.get("__name__", "").startswith("megatron.core"):
            return replacement(original, *args, **options)
        return original(*args, **options)

    setattr(torch.Tensor, method, dispatch)


def _cuda_type_name(original: Callable[..., Any], *args: Any, **options: Any) -> Any:
    result = original(*args, **options)
    return result.replace("torch.", "torch.cuda.") if isinstance(result, str) else result


def _matmul(left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    """Multiplies matrices. If the CPU only emulates bf16, it multiplies in fp32, which is faster, and rounds once."""
    return torch.matmul(operand(left), operand(right)).to(left.dtype)


def _unless_alone(collective: Callable[..., Any]) -> Callable[..., Any]:
    """Skips an in-place collective in a group of one rank. NCCL does that itself, but gloo copies the buffer twice."""

    def call(*tensors: torch.Tensor, group: Any, async_op: bool, **options: Any) -> Any:
        idle = group.size() == 1 and not async_op and tensors[0].data_ptr() == tensors[1].data_ptr()
        return None if idle else collective(*tensors, group=group, async_op=async_op, **options)

    return call


def _on_host(counts: Any, as_numpy: bool = False, **_: Any) -> Any:
    """Converts the experts' token counts to NumPy, which Megatron does only when it moves them off a GPU."""
    return counts.numpy() if as_numpy and torch.is_tensor(counts) else counts


@contextlib.contextmanager
def shared_process_groups() -> Iterator[None]:
    """Reuses process groups with the same ranks. Megatron asks for about 25, and each has a polling gloo thread."""
    state: Any = sys.modules["megatron.core.parallel_state"]
    create, made = state.create_group, {tuple(range(torch.distributed.get_world_size())): torch.distributed.group.WORLD}

    def shared(ranks: list[int], *args: Any, **options: Any) -> Any:
        if tuple(ranks) not in made:
            made[tuple(ranks)] = create(ranks, *args, **options)
        return made[tuple(ranks)]

    state.create_group = shared
    try:
        yield
    finally:
        state.create_group = create


def adapt_megatron() -> None:
    for name in _CUDA_ONLY:  # Megatron would use these whenever they are installed, even without a GPU.
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]
    for name in _USED:
        importlib.import_module(f"megatron.core.{name}")

    # Nothing random happens inside the model, so the stand-in for the CUDA generator can be a private one.
    generator = torch.Generator()
    cuda = _Overlay(
        torch.cuda,
        current_device=lambda: _CPU,
        synchronize=lambda *_: None,
        is_current_stream_capturing=lambda: False,
        Stream=_Stream,
        current_stream=_Stream,
        default_stream=_Stream,
        stream=lambda _: contextlib.nullcontext(),
        manual_seed=generator.manual_seed,
        get_rng_state=generator.get_state,
    )
    factories = {name: _on_cpu(getattr(torch, name)) for name in _FACTORIES}
    overlay = _Overlay(torch, cuda=cuda, matmul=_matmul, device=_DeviceType("device", (), {}), **factories)
    for name, module in list(sys.modules.items()):
        if name.startswith("megatron.core") and vars(module).get("torch") is torch:
            vars(module)["torch"] = overlay
    vars(sys.modules["megatron.core.tensor_parallel.random"]).update(
        _get_cuda_rng_state=lambda *_, **__: generator.get_state(),
        _set_cuda_rng_state=lambda state, *_, **__: generator.set_state(state),
    )
    vars(sys.modules["megatron.core.transformer.moe.token_dispatcher"]).update(maybe_move_tensor_to_cpu=_on_host)
    buffers = vars(sys.modules["megatron.core.distributed.param_and_grad_buffer"])
    buffers.update(
        {name: _unless_alone(buffers[name]) for name in ("dist_reduce_scatter_func", "dist_all_gather_func")}
    )
    _for_megatron("cuda", lambda _, tensor, *__, **___: tensor)
    _for_megatron("matmul", lambda _, left, right: _matmul(left, right))
    _for_megatron("type", _cuda_type_name)  # The optimizers expect type names like torch.cuda.FloatTensor.
