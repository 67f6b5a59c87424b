"""Lists the GPUs that the plan knows. The peaks are NVIDIA's published figures, and the achieved rates are assumed."""

from typing import NamedTuple


class Device(NamedTuple):
    name: str
    memory_gb: float
    peak_flops: float
    """This is the dense bf16 rate, with fp32 accumulation."""
    bandwidth: float
    """This many bytes of memory can be read in a second."""
    link: float
    """NVLink or PCIe carries this many bytes in a second, counting both directions."""
    training_flops: float
    """We assume that a dense model's matmuls reach this. The slower a GPU computes, the nearer it gets to its peak."""
    has_fp8: bool = True


H20 = Device("H20", 96, 148e12, 4e12, 900e9, 100e12)
DEVICES = {
    "h20": H20,
    "h100": Device("H100", 80, 989e12, 3.35e12, 900e9, 450e12),
    "a100": Device("A100", 80, 312e12, 2.039e12, 600e9, 170e12, has_fp8=False),
    "rtx4090": Device("RTX 4090", 24, 165e12, 1.008e12, 64e9, 100e12),
}
_BY_MODEL = {one.name.split()[-1]: one for one in DEVICES.values()}
_BY_MODEL |= {"H200": DEVICES["h100"], "H800": DEVICES["h100"], "A800": DEVICES["a100"]}


def find_device(name: str) -> Device | None:
    """Returns the known GPU that has the same peak FLOPS as this one. `name` is from `torch.cuda.get_device_name`.

    The memory and the bandwidth may differ: an H200 gets the entry of an H100.
    """
    words = name.replace("-", " ").split()
    if "PCIe" in words:  # such a card can be slower than the SXM module of the same name
        return None
    return next((_BY_MODEL[word] for word in words if word in _BY_MODEL), None)
