"""Tells which calls make the host wait for a GPU, as `torch.cuda.set_sync_debug_mode` does on a real one."""

import warnings

import torch

_READ_VALUES = {"item", "tolist", "equal", "allclose", "is_nonzero", "__bool__", "__int__", "__float__", "__index__"}
_SHAPED_BY_VALUES = {"nonzero", "argwhere", "masked_select", "unique", "unique_consecutive", "bincount"}
_COPY = {"to", "cpu", "cuda", "type_as", "copy_", "tensor", "as_tensor", "asarray", "new_tensor"}
mode = "default"


def set_sync_debug_mode(new):
    global mode
    assert new in ("default", "warn")
    mode = new


def report():
    if mode == "warn":
        warnings.warn("called a synchronizing CUDA operation", stacklevel=2)


def waits(name, args, kwargs, result, on_device):
    """Returns whether this call would have waited. `on_device` tells a tensor's place."""

    def is_there(value):
        return torch.is_tensor(value) and on_device(value)

    if name in _COPY:
        source = args[1] if name in ("copy_", "new_tensor") else args[0]
        return is_there(source) != is_there(result) and not kwargs.get("non_blocking")
    if not args or not is_there(args[0]):
        return False
    if name in ("__getitem__", "__setitem__"):
        indices = args[1] if isinstance(args[1], tuple) else (args[1],)
        fills = name == "__setitem__" and not torch.is_tensor(args[2])
        masks = any(torch.is_tensor(one) and one.dtype == torch.bool for one in indices)
        copied = any(isinstance(one, list | range | torch.Tensor) and not is_there(one) for one in indices)
        return copied or (masks and not fills)
    if name == "repeat_interleave":
        return torch.is_tensor(args[1] if args[1:] else kwargs.get("repeats", args[0])) and "output_size" not in kwargs
    return name in _READ_VALUES | _SHAPED_BY_VALUES or (name == "where" and len(args) + len(kwargs) == 1)
