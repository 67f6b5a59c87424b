"""Makes vLLM's scheduler end a request at a stop text, just as it ends one at a stop token.

vLLM's own `stop` option would not do. It sees only the tokens of the present request, so it misses a text in whose
middle a partial rollout resumes. It also decodes every token, and a server samples on until its front end has done so.
"""

from pathlib import Path
from typing import Any

from vllm.v1.core.sched import scheduler, utils
from vllm.v1.request import RequestStatus

from megatron_dgpo.rollout.engines.stop_texts import stop_texts


def install_stop_check(folder: Path) -> None:
    """Call this in the scheduler's process. The texts come with each request, as `sampling_options` writes them."""

    def check_stop(request: Any, *arguments: Any) -> bool:
        options = request.sampling_params.extra_args or {}
        stop = stop_texts(folder, *options.get("stop_texts", ()))
        # This comes first, so that a text that ends on the last allowed token does not count as truncated.
        if stop and stop.end(request.all_token_ids, request.num_prompt_tokens - options["resumed_tokens"]):
            request.status = RequestStatus.FINISHED_STOPPED
            return True
        return utils.check_stop(request, *arguments)

    scheduler.check_stop = check_stop
