"""Every tensor really lives on the CPU. A mark on its storage says whether it counts as being on the device."""

import functools
import itertools
import sys
import threading
import weakref
from typing import NamedTuple

import torch
from support.cuda import waits
from torch.library import CustomOpDef
from torch.nn.attention.bias import CausalBias
from torch.overrides import TorchFunctionMode

HOST = torch.device("cpu")
# These read only the shape or the type of their other tensors, or exist to cross between devices.
_MAY_MIX = {"copy_", "to", "type_as", "view_as", "expand_as", "reshape_as", "_has_compatible_shallow_copy_type"}
_NEED_THE_HOST = {"numpy", "__array__", "pin_memory", "__reduce_ex__"}
_UNCHECKED = {"__set__", "device", "untyped_storage", "backward", "_parse_to", "_set_grad_enabled"}


class DeviceError(RuntimeError):
    """CUDA would have raised here, or the job would have gone wrong on a cluster."""


class Allocation(NamedTuple):
    number: int
    storage: weakref.ref
    place: str


class _Thread(threading.local):
    device = 0  # as in CUDA, each thread starts on the first GPU


class _Gpu:
    def __init__(self):
        self.index, self.thread = 0, _Thread()
        self.allocations, self.numbers = {}, itertools.count()

    def live(self):
        """Returns each allocation whose storage still exists, with its present size in bytes."""
        storages = ((one, one.storage()) for one in list(self.allocations.values()))
        return [(one, storage.nbytes()) for one, storage in storages if storage is not None]


GPU = _Gpu()


def tensors_in(value):
    if isinstance(value, torch.Tensor):
        return [] if isinstance(value, CausalBias) else [value]  # that only describes a mask
    if isinstance(value, dict):
        return tensors_in(list(value.values()))
    return [tensor for item in value for tensor in tensors_in(item)] if isinstance(value, list | tuple) else []


def _storage(tensor):
    with torch._C.DisableTorchFunction():
        return tensor.untyped_storage()


def on_device(tensor):
    storage = _storage(tensor)
    if not hasattr(storage, "on_device"):  # autograd's own operators make gradients where no mode can see them
        _mark(storage, torch._C._current_graph_task_id() != -1)
    return storage.on_device


def place_new(result, device):
    """Marks the tensors in `result` that have no place yet, and returns it."""
    for storage in map(_storage, tensors_in(result)):
        if not hasattr(storage, "on_device"):
            _mark(storage, device)
    return result


def _mark(storage, device):
    storage.on_device = device
    if device:
        frame, number = sys._getframe(1), next(GPU.numbers)
        while frame.f_back and frame.f_globals.get("__name__", "").startswith(("torch.", "support.cuda")):
            frame = frame.f_back
        reference = weakref.ref(storage, lambda _: GPU.allocations.pop(number, None))
        GPU.allocations[number] = Allocation(number, reference, f"{frame.f_code.co_filename}:{frame.f_lineno}")


def require_device(arguments, what):
    with torch._C.DisableTorchFunction():
        if any(tensor.numel() and not on_device(tensor) for tensor in tensors_in(arguments)):
            raise DeviceError(f"a host tensor entered {what}")


def as_kernel(function, name=None):
    """Wraps a stand-in for a kernel, which takes and returns only device tensors."""

    @functools.wraps(function)
    def launch(*args, **kwargs):
        require_device((args, kwargs), f"the kernel {name or function.__name__}")
        with torch._C.DisableTorchFunction():
            return place_new(function(*args, **kwargs), True)

    return launch


def _names_the_gpu(device):
    device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
    index = GPU.thread.device if device.index is None else device.index
    if device.type == "cuda" and index != GPU.index:
        raise DeviceError(f"a tensor was put on cuda:{index}, and this rank's GPU is cuda:{GPU.index}")
    return device.type == "cuda"


def _move(tensor, to_device, dtype=None, copy=False):
    return place_new(tensor.to(dtype or tensor.dtype, copy=copy or on_device(tensor) != to_device), to_device)


def _to(tensor, *args, copy=False, **kwargs):
    if args and isinstance(args[0], torch.Tensor):
        return _move(tensor, on_device(args[0]), args[0].dtype, copy)
    device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
    if device is not None and device.type == "meta":
        return tensor.to(device, dtype)
    return _move(tensor, on_device(tensor) if device is None else _names_the_gpu(device), dtype, copy)


def _type(tensor, dtype=None, **_):
    if dtype is None:
        return tensor.type().replace("torch.", "torch.cuda.") if on_device(tensor) else tensor.type()
    return _move(tensor, on_device(tensor), dtype)


def _histogram(tensor, *args, **kwargs):
    """Only CUDA counts integers."""
    counted = tensor.double() if on_device(tensor) else tensor
    return place_new(counted.histc(*args, **kwargs).to(tensor.dtype), on_device(tensor))


_PROPERTIES = {
    "device": lambda tensor: torch.device("cuda", GPU.index) if on_device(tensor) else tensor.device,
    "is_cuda": on_device,
    "is_cpu": lambda tensor: tensor.is_cpu and not on_device(tensor),
}
_METHODS = {
    "to": _to,
    "type": _type,
    "type_as": _to,
    "cpu": lambda tensor, **_: _move(tensor, False),
    "cuda": lambda tensor, device=None, **_: _move(tensor, _names_the_gpu("cuda" if device is None else device)),
    "histc": _histogram,
    "pin_memory": lambda tensor: place_new(tensor.clone(), False),
    "get_device": lambda tensor: GPU.index if on_device(tensor) else -1,
}


def _check_operands(name, args, tensors):
    places = list(map(on_device, tensors))
    if name in _NEED_THE_HOST and places[0]:
        raise DeviceError(f"{name} was called on a device tensor")
    if all(places) or not any(places) or name in _MAY_MIX:
        return
    if name in ("__getitem__", "__setitem__") and places[0]:  # indices may be on the host, and so may a slice's value
        tensors = tensors_in(args[2:]) if tensors_in(args[1]) else []
    elif name == "__setitem__" and not tensors_in(args[1]):
        return
    changes_a_host_tensor = not places[0] and (name.startswith("__i") or name.endswith("_") != name.endswith("__"))
    if changes_a_host_tensor or any(tensor.dim() and not on_device(tensor) for tensor in tensors):  # scalars may mix
        raise DeviceError(f"host and device tensors met in {name}")


class Placement(TorchFunctionMode):
    """Answers questions about a tensor's device, checks each operator's operands, and places its results."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        result = self._call(function, name, args, dict(kwargs))
        if waits.mode != "default" and name not in _UNCHECKED and waits.waits(name, args, kwargs, result, on_device):
            waits.report()
        return result

    def _call(self, function, name, args, kwargs):
        if name in _UNCHECKED:
            return function(*args, **kwargs)
        if name == "__get__" and (answer := _PROPERTIES.get(getattr(function.__self__, "__name__", ""))):
            return answer(args[0])
        tensors = tensors_in((args, kwargs))
        _check_operands(name, args, tensors)
        if name in _METHODS:
            return _METHODS[name](*args, **kwargs)
        device = any(map(on_device, tensors))
        if kwargs.get("device") is not None:
            device = _names_the_gpu(kwargs["device"])
            kwargs["device"] = HOST if device else kwargs["device"]
            if device and kwargs.get("generator") is not None:
                raise DeviceError(f"{name} was given a host generator for a device tensor")
        if kwargs.pop("pin_memory", False) and device:
            raise DeviceError(f"{name} was asked to pin a device tensor")
        result = function(*args, **kwargs)
        if name in ("as_tensor", "asarray") and tensors and on_device(result) != device:
            return _move(result, device)
        return place_new(result, device)


def install():
    """A mode belongs to one thread, and is switched off inside a custom operator and the start of a backward pass."""

    def in_the_mode(function):
        def call(*args, **kwargs):
            with Placement():
                return function(*args, **kwargs)

        return call

    def register_kernel(operator, kinds, body=None, real=CustomOpDef.register_kernel):
        def register(body):
            return real(operator, kinds, in_the_mode(body))

        return register(body) if body else register

    torch.autograd._engine_run_backward = in_the_mode(torch.autograd._engine_run_backward)
    CustomOpDef.register_kernel = register_kernel
    threading.Thread._bootstrap_inner = in_the_mode(threading.Thread._bootstrap_inner)
    torch.from_numpy = lambda array, real=torch.from_numpy: place_new(real(array), False)
    torch.Tensor.record_stream = lambda tensor, stream: require_device(tensor, "record_stream")
    torch.UntypedStorage.is_cuda = property(lambda storage: getattr(storage, "on_device", False))
    Placement().__enter__()
