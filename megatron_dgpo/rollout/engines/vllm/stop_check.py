"""Makes vLLM's scheduler end a request at a stop text, just as it ends one at a stop token.

vLLM's own `stop` option sees only the current request's tokens, so it misses a stop text that began before a partial
rollout resumed. It also decodes every token, and a server keeps sampling until its front end has decoded the stop text.
"""

from pathlib import Path
from typing import Any

from vllm.v1.core.sched import scheduler, utils
from vllm.v1.request import RequestStatus

from megatron_dgpo.rollout.engines.stop_texts import stop_texts


def install_stop_check(folder: Path) -> None:
    """Patches the vLLM scheduler in this process to check the stop texts that `sampling_options` puts in a request."""

    def check_stop(request: Any, *arguments: Any) -> bool:
        options = request.sampling_params.extra_args or {}
        stop = stop_texts(folder, *options.get("stop_texts", ()))
        # This comes first, so that a text that ends on the last allowed token does not count as truncated.
        if stop and stop.end(request.all_token_ids, request.num_prompt_tokens - options["resumed_tokens"]):
            request.status = RequestStatus.FINISHED_STOPPED
            return True
        return utils.check_stop(request, *arguments)

    scheduler.check_stop = check_stop
