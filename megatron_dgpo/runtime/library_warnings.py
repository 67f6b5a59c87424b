"""Filters the libraries' warnings: harmless ones are dropped, and any other is shown once for the whole job.

Errors, and everything that the user's own code logs, are printed immediately and unchanged.
"""

import atexit
import logging
import os
import re
import sys
import warnings
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_LIBRARIES = ("megatron", "torch", "transformers", "transformer_engine", "apex", "huggingface_hub", "triton", "vllm")
_HARMLESS = re.compile(
    "|".join(
        [
            r"(?i:\b(is|are) deprecated)",  # users cannot act on these, and the versions are pinned
            r"Apex (is|are) not installed",  # the doctor says which layers are used
            r"No CUDA runtime is found",  # unusable GPUs get a more detailed error
            r"(RotaryEmbedding|ParallelLMHead): Failed to load weights",  # a buffer and a tied head have none
            r"assuming the intent is to load in a single process",  # each rank reads its own pieces
            r"Using None for EOS token id|Chat template warmup failed",  # vLLM gets ids, and no tokenizer
            r"The global random seed is set",  # every request has its own seed
            r"tensor model parallel size is 1. Disabling sequence parallel",  # experts are never split
            r"MimoModelConfig is experimental",
            r"full_param_layout not provided",
            r"The .grad attribute of a Tensor that is not a leaf",  # Megatron's schedule reads it
        ]
    )
)
# vLLM prints these on every CPU, partly because of the options that we give it there.
_HARMLESS_ON_CPUS = re.compile(
    r"Triton|CPU backend|on CPU|LD_PRELOAD|torch\.compile|Inductor compilation|disabling chunked prefill|SSM cache"
    r"|exceeds max_num_seqs"
)
_ON_CPUS = os.environ.get("CUDA_VISIBLE_DEVICES") == "" or not Path("/dev/nvidiactl").exists()
_pending: deque[str] = deque()
_seen: set[str] = set()


def filter_warnings() -> None:
    os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    os.environ.setdefault("VLLM_LOGGING_LEVEL", "WARNING")
    if not Path("/dev/nvidiactl").exists():  # without NCCL, torch's C++ only warns that a peer has exited
        os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")
    logging.setLoggerClass(_Logger)
    show = warnings.showwarning

    def show_warning(message: Any, category: type[Warning], filename: str, lineno: int, *rest: Any) -> None:
        folders = Path(filename).parts[:-1]
        # Libraries attribute some warnings to their caller, which is this package.
        source = next((name for name in reversed(folders) if name in (*_LIBRARIES, "megatron_dgpo")), None)
        if source is None:
            show(message, category, filename, lineno, *rest)
        elif not issubclass(category, DeprecationWarning | FutureWarning):
            _queue(source, str(message))

    warnings.showwarning = show_warning  # type: ignore[assignment]
    atexit.register(print_warnings)


class _Logger(logging.Logger):
    """Intercepts library warnings. A handler or filter would miss some, since each library has its own handlers."""

    def handle(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.WARNING and (library := self.name.partition(".")[0]) in _LIBRARIES:
            _queue(library, record.getMessage())
        else:
            super().handle(record)


def kind_of(text: str) -> str:
    """Removes the digits, so that warnings that differ only in a rank, an address or a size compare equal."""
    return re.sub(r"\d+", "", text)


def _queue(source: str, message: str) -> None:
    harmless = _HARMLESS.search(message) or (_ON_CPUS and source == "vllm" and _HARMLESS_ON_CPUS.search(message))
    if not harmless and kind_of(message) not in _seen:
        _seen.add(kind_of(message))
        _pending.append(f"warning from {source}: {message.strip()}")


def take_warnings() -> Iterator[str]:
    """Removes and yields the queued warnings. Ranks print them within seconds, and other processes at exit."""
    while True:
        try:
            yield _pending.popleft()
        except IndexError:
            return


def print_warnings() -> None:
    for text in take_warnings():
        print(text, file=sys.stderr)
