"""Makes vLLM's CPU build work as it does on CUDA: on the V2 model runner, with asynchronous scheduling.

Python imports this at the start of every process that has this folder on its PYTHONPATH, so it reaches vLLM's servers
too. The runner's Triton kernels run in Triton's interpreter. Each scheduler notes what it has done in a file of the
current folder, so that a test can tell that its run went the intended way.
"""

import os
import sys
from importlib.machinery import PathFinder
from pathlib import Path
from types import SimpleNamespace

os.environ.update(TRITON_INTERPRET="1", VLLM_USE_V2_MODEL_RUNNER="1", DGPO_TRITON="0")
EVENTS = "scheduler-events"


def accept_the_interpreter(module, execute):
    """The CPU build uses Triton only if that has a backend for CPUs."""
    from support.interpreter import adapt
    from triton.backends import backends
    from triton.runtime import interpreter

    adapt(interpreter)
    backends["cpu"] = SimpleNamespace(driver=SimpleNamespace(is_active=lambda: False))
    execute(module)
    del backends["cpu"]


def schedule_asynchronously(module, execute):
    execute(module)
    update = module.CpuPlatform.check_and_update_config

    def update_as_on_cuda(cls, config):
        update(config)
        config.scheduler_config.async_scheduling, config.kernel_config.enable_jit_warmup = True, False

    module.CpuPlatform.check_and_update_config = classmethod(update_as_on_cuda)


def allow_routes(module, execute):
    """The product refuses routes on the CPU build, whose own runner reports none."""
    execute(module)
    module._is_for_cpus = module.vllm_lacks_a_gpu = lambda: False


def note_events(module, execute):
    execute(module)

    def note(event):
        with Path(EVENTS).open("a") as file:
            print(event, file=file)

    def schedule(self, *args, real=module.Scheduler.schedule):
        output = real(self, *args)
        note(f"{type(self).__name__} on runner V{1 + self.vllm_config.use_v2_model_runner}")
        if any(self.requests[name].is_prefill_chunk for name in output.num_scheduled_tokens):
            note("chunked prefill")
        if output.preempted_req_ids:
            note("preemption")
        return output

    def finish_requests(self, names, status, real=module.Scheduler.finish_requests):
        if aborted := real(self, names, status):
            note("abort")
        return aborted

    module.Scheduler.schedule, module.Scheduler.finish_requests = schedule, finish_requests


class ImportHooks:
    @staticmethod
    def find_spec(name, path=None, target=None):
        hook = {
            "vllm.triton_utils.importing": accept_the_interpreter,
            "vllm.platforms.cpu": schedule_asynchronously,
            "vllm.v1.core.sched.scheduler": note_events,
            "megatron_dgpo.rollout.engines.vllm.settings": allow_routes,
        }.get(name)
        if hook is None:
            return None
        spec = PathFinder.find_spec(name, path)
        spec.loader.exec_module = lambda module, execute=spec.loader.exec_module: hook(module, execute)
        return spec


sys.meta_path.insert(0, ImportHooks)
