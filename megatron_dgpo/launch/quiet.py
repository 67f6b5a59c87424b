"""Importing this sets up a process of ours: library chatter is off unless DGPO_VERBOSE is set. Errors still show."""

import logging
import os
import sys
import warnings

if hasattr(sys.stdout, "reconfigure"):  # a prompt in a message must not end a job whose locale is ASCII
    sys.stdout.reconfigure(errors="backslashreplace")

os.environ.setdefault("TOKENIZERS_PARALLELISM", "false")
# Megatron overlaps tensor-parallel communication with compute only when kernels launch in order.
os.environ.setdefault("CUDA_DEVICE_MAX_CONNECTIONS", "1")

if not os.environ.get("DGPO_VERBOSE"):
    os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    os.environ.setdefault("VLLM_LOGGING_LEVEL", "ERROR")
    # By name, so that the user's reward code keeps its voice. Libraries blame some warnings on their caller: us.
    for library in (
        "megatron",
        "torch",
        "transformers",
        "transformer_engine",
        "apex",
        "huggingface_hub",
        "triton",
        "vllm",
    ):
        warnings.filterwarnings("ignore", module=library)
        logging.getLogger(library).setLevel(logging.ERROR)
