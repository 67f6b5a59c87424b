"""Defines the value types that settings share, with their bounds."""

import os
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


Numeric = BeforeValidator(_not_boolean)
Count = Annotated[int, Field(ge=1), Numeric]
Natural = Annotated[int, Field(ge=0), Numeric]
Positive = Annotated[float, Field(gt=0), Numeric]
NonNegative = Annotated[float, Field(ge=0), Numeric]
BelowOne = Annotated[float, Field(ge=0, lt=1), Numeric]
UpToOne = Annotated[float, Field(ge=0, le=1), Numeric]
Share = Annotated[float, Field(gt=0, le=1), Numeric]
Text = Annotated[str, Field(min_length=1)]
UserPath = Annotated[Path, AfterValidator(lambda path: Path(os.path.expanduser(path)))]  # noqa: PTH111 (it may raise)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    def changed(self, **changes: Any) -> Self:
        """Returns a copy with `changes`, without validation. A dict for a subsection changes only the given keys."""
        for name, value in changes.items():
            if isinstance(value, dict) and isinstance(section := getattr(self, name), Section):
                changes[name] = section.changed(**value)
        return self.model_copy(update=changes)
