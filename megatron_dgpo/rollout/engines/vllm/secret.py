"""The secret that a server demands on every route.

vLLM's own API key leaves the weight routes open, and whoever reaches those can replace the model. The secret travels
in the environment and in a header, never in a command line, a URL or the configuration.
"""

import hmac
import os
from typing import Any

from megatron_dgpo.errors import DgpoError

VARIABLE = "DGPO_SERVER_SECRET"
_SHORTEST = 16


def given_secret() -> str:
    secret = os.environ.get(VARIABLE, "")
    if len(secret) < _SHORTEST or not (secret.isascii() and secret.isprintable()) or " " in secret:
        raise DgpoError(
            f"set {VARIABLE} to the same {_SHORTEST} or more ASCII characters for the servers and the trainer, "
            f"anew for each run: export {VARIABLE}=$(openssl rand -hex 32)"
        )
    return secret


def header(secret: str) -> dict[str, str]:
    return {"Authorization": f"Bearer {secret}"}


class RequireSecret:
    """This ASGI middleware refuses every request that lacks the secret."""

    def __init__(self, app: Any) -> None:
        self.app, self.expected = app, header(given_secret())["Authorization"].encode()

    async def __call__(self, scope: dict[str, Any], receive: Any, send: Any) -> None:
        offered = dict(scope.get("headers", ())).get(b"authorization", b"")
        if scope["type"] == "lifespan" or hmac.compare_digest(offered, self.expected):
            await self.app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            await send({"type": "http.response.start", "status": 401, "headers": [(b"content-length", b"0")]})
            await send({"type": "http.response.body"})
