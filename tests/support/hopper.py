"""Compile every variant of the kernels for sm_90 in the folder given, and print each one's use of resources."""

import os
import subprocess
import sys
from pathlib import Path

os.environ.update(TRITON_INTERPRET="0", TRITON_CACHE_DIR=sys.argv[1])

import triton
from triton.backends.compiler import GPUTarget

from megatron_dgpo.algorithm.head import kernels


def usage(kernel, tile, aligned, **constants):
    pointers = dict.fromkeys(["maxima", "sums", "log_partition", "upstream", "coefficients"], "*fp32") | {
        "targets": "*i64"
    }
    pointers |= dict.fromkeys(["policy", "reference", "logits"], tile) | {"out": "*bf16"}
    # At a launch, Triton specialises for strides of 1 and for multiples of 16.
    constants |= {"BLOCK": kernels.BLOCK} | {n: 1 for n in kernel.arg_names if aligned and n.endswith("across")}
    types = pointers | dict.fromkeys(["scale", "floor"], "fp32") | dict.fromkeys(constants, "constexpr")
    signature = {name: types.get(name, "i32") for name in kernel.arg_names}
    even = [n for n, kind in enumerate(signature.values()) if aligned and kind not in ("fp32", "constexpr")]
    source = triton.compiler.ASTSource(kernel, signature, constants, {(n,): [["tt.divisibility", 16]] for n in even})
    built = triton.compile(source, target=GPUTarget("cuda", 90, 32), options={"num_warps": kernels.WARPS})
    (cubin := Path(sys.argv[1], "kernel.cubin")).write_bytes(built.asm["cubin"])
    dump = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
    return subprocess.check_output([dump, "--dump-resource-usage", cubin], text=True)


forms = [("*fp32", True), ("*bf16", False)]
sweeps = [
    {"WITH_REFERENCE": reference, "KL_SUMS": kl} for reference, kl in ((False, 0), (True, 0), (True, 1), (True, 2))
]
reports = [usage(kernels.sweep_kernel, *form, **variant) for form in forms for variant in sweeps]
reports += [
    usage(kernels.whole_gradient_kernel, *form, WITH_REFERENCE=both) for form in forms for both in (False, True)
]
print(*reports, *(usage(kernels.gradient_kernel, *form) for form in forms))
