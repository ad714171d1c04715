"""The bases of all settings, whose errors a person can act on, and of all results."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import pydantic

from wfhub.errors import InputError, printable, quoted, suggest
from wfhub.files import read_limited

MAX_JSON_BYTES = 50_000_000


class Schema(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _no_truth_for_a_number(cls, value: Any, info: pydantic.ValidationInfo) -> Any:
        if (
            isinstance(value, bool)
            and cls.model_fields[str(info.field_name)].annotation is not bool
        ):
            raise ValueError("true and false make no sense here")
        return value

    @classmethod
    def parse(cls, data: Any, source: str, draft: bool = False) -> Self:
        """`source` names where `data` came from. A `draft`'s values need not fit each other yet."""
        try:
            return cls.model_validate(data, context=draft)
        except pydantic.ValidationError as error:
            first = error.errors()[0]
            key = printable(".".join(str(part) for part in first["loc"]))
            if first["type"] == "extra_forbidden":
                known = cls._keys()
                elsewhere = [name for name in known if name.endswith(f".{first['loc'][-1]}")]
                hint = suggest(elsewhere[0] if elsewhere else key, known)
                problem = f"unknown key {quoted(key)}.{hint}"
            else:
                reason = first["msg"].removeprefix("Value error, ")
                reason += "" if reason.endswith("?") else "."
                problem = f"{key}: {reason}" if key else reason
            raise InputError(f"{source}: {problem}") from None

    @classmethod
    def _keys(cls) -> list[str]:
        keys = []
        for name, field in cls.model_fields.items():
            keys.append(name)
            if isinstance(field.annotation, type) and issubclass(field.annotation, Schema):
                keys += [f"{name}.{key}" for key in field.annotation._keys()]
        return keys


class Data(pydantic.BaseModel):
    """What a calculation found. Its dict lacks the fields that were never set."""

    model_config = pydantic.ConfigDict(frozen=True)

    def having(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    def as_dict(self) -> dict[str, Any]:
        """Of JSON's values, so NaN becomes None."""
        return dict(json.loads(self.model_dump_json(exclude_unset=True, by_alias=True)))


def merged(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Later layers win, section by section. A key with dots reaches into a section."""
    result: dict[str, Any] = {}
    for layer in layers:
        for key, value in layer.items():
            head, dot, rest = str(key).partition(".")
            value = {rest: value} if dot else value
            if isinstance(value, Mapping):
                earlier = result.get(head)
                value = merged(earlier if isinstance(earlier, dict) else {}, value)
            result[head] = value
    return result


def read_versioned(path: Path, newest: int, kind: str, label: str) -> dict[str, Any]:
    """The JSON file of a base or run called `label`, refused if a later wfhub wrote it."""
    content = read_limited(path, MAX_JSON_BYTES)
    try:
        data = json.loads(content)
    except (ValueError, RecursionError):
        raise InputError(f"{label} is damaged: its {path.name} is not JSON.") from None
    version = data.get("format_version") if isinstance(data, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{label} is not a wfhub {kind}: its {path.name} has no format_version.")
    if version > newest:
        raise InputError(f"{label} has the newer format {version}: upgrade wfhub.")
    return dict(data)
