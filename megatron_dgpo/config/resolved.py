"""Defines the settings that a job runs with, as opposed to the `Config` that the user asked for."""

from typing import Self

from megatron_dgpo.config.schema import Config


class ResolvedConfig(Config):
    """Holds the values that only the job's ranks and inputs can decide. Checkpoints record these settings.

    - `parallel.data` is a number, except in a check on a login node, where the ranks are not known.
    - `model.reference_path` names the reference that a branch inherits.
    - `train.steps` is the length of the run, and `train.epochs` is None.
    - `train.prompts_per_step` of a replay is that of its file.
    """

    @classmethod
    def of(
        cls, config: Config, *, data_parallel: int | None, reference_path: str | None, steps: int, prompts_per_step: int
    ) -> Self:
        resolved = config.changed(
            parallel={"data": data_parallel},
            model={"reference_path": reference_path},
            train={"steps": steps, "epochs": None, "prompts_per_step": prompts_per_step},
        )
        return cls.model_construct(resolved.model_fields_set, **dict(resolved))
