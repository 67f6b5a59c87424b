"""Tells where the tests marked `gpu` run: on a real GPU, on the pretended one, or on plain CPUs."""

import os

from support import cuda

IS_REAL = bool(os.environ.get("DGPO_TEST_GPU"))
RANKS_SEE_CUDA = IS_REAL or cuda.is_wanted()


def sized(real, tiny):
    return real if IS_REAL else tiny
