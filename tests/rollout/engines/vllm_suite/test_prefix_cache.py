"""vLLM's prefix cache computes a prompt once for a group that arrives at once. vLLM's own counters show it."""

import re
from functools import partial

import pytest
from rollout.engines.vllm_suite.jobs import small_job
from support.ranks import write_rows
from support.runs import train

PROMPT, BLOCK, GROUPS, SIZE = 400, 128, 4, 8


def _record_hits(log, job):
    """Writes down how many prompt tokens each replica has found in its prefix cache."""

    def note(hits):
        with log.open("a") as file:
            print(hits, file=file)

    if job.config.rollout.engine == "vllm":
        from megatron_dgpo.rollout.engines.vllm import replica  # noqa: F401, I001 (it sets vLLM's environment first)
        from vllm.v1.core.kv_cache_manager import KVCacheManager

        KVCacheManager.record_prefix_cache_stats = lambda self, request, num_hits: note(num_hits)
        return
    from megatron_dgpo.rollout.engines.vllm.pool import ServerPool

    async def close(self, real=ServerPool.close):
        for server in self.servers:
            metrics, _ = await self._exchange(f"{server.url}/metrics", 60)
            note(re.search(r"^vllm:prefix_cache_hits_total{.*} (\S+)$", metrics.decode(), re.MULTILINE)[1])
        await real(self)

    ServerPool.close = close


@pytest.mark.long
@pytest.mark.parametrize("replicas", [["rollout.engine=vllm", "parallel.data=2"], ["rollout.server.count=2"]], ids=str)
def test_two_replicas_compute_each_groups_prompt_once(tmp_path, replicas):
    settings = small_job(tmp_path, "vllm_server")
    write_rows(tmp_path / "data.jsonl", [{"prompt": str(n).ljust(PROMPT, "+")} for n in range(GROUPS)])
    sizes = f"train={{steps: 1, prompts_per_step: {GROUPS}}}", f"rollout.group_size={SIZE}"
    assert train(settings, *replicas, *sizes, prepare=partial(_record_hits, tmp_path / "hits")) == 0
    # Each replica has already computed the first 256 tokens of every prompt, for the check of the weight sync.
    hits, probed = sum(map(float, (tmp_path / "hits").read_text().split())), 256
    assert hits == GROUPS * ((SIZE - 1) * (PROMPT // BLOCK * BLOCK) + probed)
