"""Checks on the pretended GPU for faults that would show only when a real one is full. They run in the ranks."""

from contextlib import contextmanager

from support.cuda.collectives import used_groups
from support.cuda.tensors import GPU, DeviceError

_FEW_NUMBERS = 64  # bytes; anything larger might grow with the model or the batch


def watch_memory(colocated):
    """With `colocated`, the transformers engine has the trainer offloaded while it generates, as vLLM does."""
    from megatron_dgpo.rollout.engines.transformers_engine import TransformersReplica
    from megatron_dgpo.training import trainer

    def load_models(*args, real=trainer.load_models):
        connected.update(used_groups)
        return real(*args)

    def run(self, saver, real=trainer.Trainer.run):
        before_training.append(next(GPU.numbers))
        real(self, saver)
        if late := [description for name, description in used_groups.items() if name not in connected]:
            raise DeviceError(f"NCCL would allocate these groups' buffers after the models have loaded: {late}")

    @contextmanager
    def serving(self, policy, real=TransformersReplica.serving):
        with policy.offloaded():
            new = (one for one, size in GPU.live() if one.number > before_training[-1] and size > _FEW_NUMBERS)
            if places := sorted({one.place for one in new}):
                raise DeviceError(f"these tensors outlive an offload, and would keep their segments: {places}")
            with real(self, policy):
                yield

    connected, before_training = {}, []
    trainer.load_models, trainer.Trainer.run = load_models, run
    if colocated:
        TransformersReplica.serving = serving
