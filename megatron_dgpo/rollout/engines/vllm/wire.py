"""Defines what a server sends the trainer beyond vLLM's own routes: a compact response, and the server's status.

vLLM sends about 130 bytes of JSON for each token. Parsing one step's replies would hold rank 0's GIL for about
15 minutes, so each server converts its replies to arrays before sending them.
"""

import io

import msgspec
import numpy as np

from megatron_dgpo.rollout.engines.interface import Completion

GENERATE, STATUS, RESTART = "/inference/v1/generate", "/dgpo/status", "/dgpo/restart"
COMPACT = "application/x-dgpo-response"


class Status(msgspec.Struct):
    fresh: bool = False
    """True if the server has never been given weights."""
    capacity: int = 0
    used: int = 0
    preemptions: int = 0
    tokens: int = 0
    quantized: bool = False


class Reply(msgspec.Struct, array_like=True):
    finish_reason: str | None
    ids: bytes
    logprobs: bytes
    versions: tuple[tuple[int, int], ...]
    routes: bytes = b""

    def completion(self) -> Completion:
        arrays = np.frombuffer(self.ids, np.int32).copy(), np.frombuffer(self.logprobs, np.float32).copy()
        routes = np.frombuffer(self.routes, np.uint8).copy() if self.routes else None
        return Completion(*arrays, self.finish_reason == "length", self.versions, routes)


class _Token(msgspec.Struct, gc=False):
    logprob: float


class _Logprobs(msgspec.Struct):
    content: list[_Token] | None = None


class _Stretch(msgspec.Struct):
    version: str
    start: int
    end: int


class _Choice(msgspec.Struct):
    finish_reason: str | None
    token_ids: list[int] | None = None
    logprobs: _Logprobs | None = None
    weight_versions: list[_Stretch] | None = None
    routed_experts: bytes | None = None
    """vLLM sends these as a NumPy file in base64."""


class _Answer(msgspec.Struct):
    choices: tuple[_Choice]


def read_reply(content: bytes, content_type: str) -> Reply:
    if content_type == COMPACT:
        return msgspec.msgpack.decode(content, type=Reply)
    (choice,) = msgspec.json.decode(content, type=_Answer).choices
    tokens = (choice.logprobs and choice.logprobs.content) or []
    return Reply(
        choice.finish_reason,
        np.array(choice.token_ids or [], np.int32).tobytes(),
        np.array([token.logprob for token in tokens], np.float32).tobytes(),
        tuple((int(one.version), one.end - one.start) for one in choice.weight_versions or ()),
        np.load(io.BytesIO(choice.routed_experts)).astype(np.uint8).tobytes() if choice.routed_experts else b"",
    )


def compacted(content: bytes) -> bytes:
    return msgspec.msgpack.encode(read_reply(content, "application/json"))
