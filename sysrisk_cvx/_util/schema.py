"""Validation of keys and values with pydantic, and the wording of its errors."""

from collections.abc import Mapping
from typing import Any, Self

import pydantic

from sysrisk_cvx._util import checks
from sysrisk_cvx.errors import InputError


class Schema(pydantic.BaseModel):
    """Base of reading options and the sections of a problem file.

    No key is ignored and no value is coerced.
    """

    model_config = pydantic.ConfigDict(extra="forbid", strict=True, frozen=True)

    @classmethod
    def checked(cls, values: Any, place: str) -> Self:
        """Return the validated values; `place` says where they stand, for messages."""
        if not isinstance(values, Mapping):
            raise InputError(f"{place} must be a table of keys, not {checks.show(values)}.")
        try:
            return cls.model_validate(dict(values))
        except pydantic.ValidationError as error:
            raise InputError(f"{place}: {cls._explain(error.errors())}") from None

    @classmethod
    def _explain(cls, errors: list[Any]) -> str:
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        # A typo makes one key unknown and another missing: the first tells the user more.
        first = min(errors, key=lambda error: error["type"] != "extra_forbidden")
        key = first["loc"][0]
        if first["type"] == "extra_forbidden":
            swapped = [known for known in keys if sorted(known) == sorted(str(key))]
            return f"unknown key {checks.show(key)}. {checks.suggestion(key, swapped or keys)}"
        if first["type"] == "missing":
            return f"the key {checks.show(key)} is missing. Add it."
        wanted = dict.fromkeys(
            error["msg"].removeprefix("Input should be ").replace("a valid", "a")
            for error in errors
            if error["loc"][0] == key
        )
        expected = " or ".join(wanted).replace("a dictionary", "a table").replace("a int", "an int")
        return f"{key} must be {expected}, not {checks.show(first['input'])}."
