"""The secret that a server demands on every route.

vLLM's own API key leaves the weight routes open, and whoever reaches those can replace the model. The secret travels
in the environment and in a header, never in a command line, a URL or the configuration.
"""

import os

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
