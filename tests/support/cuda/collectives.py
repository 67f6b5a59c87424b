"""NCCL's process groups run on gloo. They refuse host tensors, and record which of them have been used."""

import os

import torch.distributed as dist
from support.cuda.tensors import GPU, DeviceError, on_device, require_device, tensors_in

_PREFIXES = ("all", "_all", "broadcast", "reduce", "_reduce", "gather", "scatter", "send", "recv")
_host_groups = set()
used_groups = {}
"""The description of each NCCL group, by its name. NCCL allocates a group's buffers at its first use."""


def _checked(name, collective):
    def call(group, *args, **kwargs):
        if group.group_name not in _host_groups:
            require_device((args, kwargs), f"NCCL's {name}")
            used_groups[group.group_name] = group.group_desc
        elif any(map(on_device, tensors_in((args, kwargs)))):
            raise DeviceError(f"a device tensor entered gloo's {name}")
        return collective(group, *args, **kwargs)

    return call


def install():
    def init_process_group(backend, real=dist.init_process_group, **options):
        assert backend == "nccl"
        real("gloo", **options)
        place, rank = f"dgpo/gpu/{os.environ.get('NCCL_HOSTID')}/{GPU.index}", str(options["rank"])
        if (first := options["store"].compare_set(place, "", rank).decode()) != rank:
            raise DeviceError(f"Duplicate GPU detected: ranks {first} and {rank} are both on cuda:{GPU.index}")

    def new_group(ranks=None, timeout=None, backend=None, pg_options=None, real=dist.new_group, **options):
        group = real(ranks, timeout, "gloo", **options)
        if backend == "gloo" and isinstance(group, dist.ProcessGroup):
            _host_groups.add(group.group_name)
        return group

    def device_for_objects(group=None):
        return "cpu" if group is not None and group.group_name in _host_groups else "cuda"

    dist.init_process_group, dist.new_group = init_process_group, new_group
    dist.distributed_c10d._get_object_coll_device = device_for_objects
    for name in (name for name in dir(dist.ProcessGroup) if name.startswith(_PREFIXES)):
        setattr(dist.ProcessGroup, name, _checked(name, getattr(dist.ProcessGroup, name)))
