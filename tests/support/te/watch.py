"""Evidence that a run went through Transformer Engine, and not quietly around it."""

import json
from collections import Counter

import torch
from support.te import kernels

FUSED = {"gemm", "rmsnorm", "rope", "rope backward", "attention", "attention backward", "gradient norm", "adam"}
FUSED.add("gemm into main_grad")  # fused gradient accumulation, which needs no Apex
MODULES = {"LayerNormLinear", "Linear", "DotProductAttention", "FusedAttention"}


def watch(folder, job=None):
    """For `prepare`: after each update, each rank writes what it has entered into `folder`."""
    from megatron_dgpo.models.mcore.attention_kernel import attention_kernel
    from megatron_dgpo.models.mcore.policy import Policy

    modules = Counter()

    def note(module, _):
        modules.update(_from_transformer_engine(module)[:1])

    def step(self, lr, real=Policy.step):
        norm = real(self, lr)
        seen = {
            "kernels": kernels.calls,
            "modules": modules,
            "optimizer": _from_transformer_engine(self.adams[-1]),
            "attention": attention_kernel(self.model.config, self.pg.device),
        }
        (folder / f"entered-{torch.distributed.get_rank()}.json").write_text(json.dumps(seen))
        return norm

    torch.nn.modules.module.register_module_forward_pre_hook(note)
    Policy.step = step


def _from_transformer_engine(instance):
    """The names of its classes that Transformer Engine defines; Megatron subclasses them."""
    return [base.__name__ for base in type(instance).__mro__ if base.__module__.startswith("transformer_engine.")]


def entered(folder):
    """Each rank's record. Reading removes it, so that a later run cannot pass on an earlier one's."""
    paths = sorted(folder.glob("entered-*.json"))
    records = [json.loads(path.read_text()) for path in paths]
    for path in paths:
        path.unlink()
    assert records
    return records


def assert_fused(records, more=()):
    for rank in records:
        assert rank["kernels"].keys() == FUSED | {*more}
        assert rank["modules"].keys() >= MODULES
        assert rank["optimizer"] == ["FusedAdam"]
        assert rank["attention"] == ["Transformer Engine's cuDNN fused attention", False]
