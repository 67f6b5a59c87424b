"""Importing this gives the process a pretended GPU, and Transformer Engine on it if that is on the path."""

import os
from importlib import import_module
from inspect import isfunction

os.environ.update(TRITON_INTERPRET="1", TORCH_COMPILE_DISABLE="1")

from support import te
from support.cuda import collectives, kernels, runtime, tensors

import_module("torch._dynamo")  # it lists the real torch.cuda's functions as it is imported
for part in (runtime, collectives, kernels, tensors):
    part.install()

if te.on_path():
    extension = import_module("support.te.kernels")
    for name, function in list(vars(extension).items()):
        if isfunction(function) and not name.startswith("_"):
            setattr(extension, name, tensors.as_kernel(function))
    import_module("support.te.load")
