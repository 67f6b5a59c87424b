"""`torch.cuda` for a node of H20s. Work is finished when its call returns, so streams have nothing to order."""

import os
from contextlib import nullcontext
from types import SimpleNamespace

import torch
from support.cuda import VARIABLE, waits
from support.cuda.tensors import GPU

MEMORY = 96 * 10**9
_PROPERTIES = SimpleNamespace(name="NVIDIA H20", major=9, minor=0, multi_processor_count=78, total_memory=MEMORY)
_PROPERTIES.memory_clock_rate, _PROPERTIES.memory_bus_width = 2_619_000, 6144


def _nothing(*_, **__):
    return None


class Event:
    __init__ = record = wait = synchronize = _nothing


class Stream:
    __init__ = wait_stream = wait_event = synchronize = _nothing
    cuda_stream = 0

    def is_capturing(self):
        return False

    def record_event(self, event=None):
        return event or Event()


def _index(device):
    return device if isinstance(device, int) else torch.device(device).index


def _set_device(device):
    GPU.index = GPU.thread.device = _index(device)


def _exchange_device(index):
    before = GPU.thread.device
    GPU.thread.device = before if index < 0 else index
    return before


def memory_allocated(device=None):
    return sum(size for _, size in GPU.live())


def install():
    generator = torch.Generator()  # nothing in a model is random, so this state is only saved and restored
    torch.cuda.nccl.version = lambda: (2, 28, 0)
    torch.cuda.nvtx.range_push = torch.cuda.nvtx.range_pop = _nothing
    torch.accelerator.current_stream = Stream
    torch.cuda.default_generators = (generator,) * 8
    vars(torch.cuda).update(
        is_available=lambda: True,
        is_bf16_supported=lambda *_, **__: True,
        is_current_stream_capturing=lambda: False,
        device_count=lambda: int(os.environ[VARIABLE]),
        current_device=lambda: GPU.thread.device,
        set_device=_set_device,
        _exchange_device=_exchange_device,
        _maybe_exchange_device=_exchange_device,
        get_device_capability=lambda device=None: (_PROPERTIES.major, _PROPERTIES.minor),
        get_device_name=lambda device=None: _PROPERTIES.name,
        get_device_properties=lambda device=None: _PROPERTIES,
        Event=Event,
        Stream=Stream,
        current_stream=Stream,
        default_stream=Stream,
        stream=nullcontext,
        manual_seed=generator.manual_seed,
        manual_seed_all=generator.manual_seed,
        get_rng_state=lambda device=None: generator.get_state(),
        set_rng_state=lambda state, device=None: generator.set_state(state),
        mem_get_info=lambda device=None: (MEMORY - memory_allocated(), MEMORY),
        **dict.fromkeys(["memory_allocated", "max_memory_allocated", "memory_reserved"], memory_allocated),
        **dict.fromkeys(["init", "_lazy_init", "empty_cache", "reset_peak_memory_stats"], _nothing),
        synchronize=lambda device=None: waits.report(),
        set_sync_debug_mode=waits.set_sync_debug_mode,
        _lazy_call=lambda call, **_: call(),
    )
    torch.cuda.random.get_rng_state = torch.cuda.get_rng_state
