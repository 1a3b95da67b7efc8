"""Validation of what users type, with errors that name the key and suggest the right one."""

from __future__ import annotations

import difflib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from .errors import InputError

T = TypeVar("T")


class Schema(BaseModel):
    """Immutable, and strict about unknown keys: a misspelt one must never pass as a default."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, validate_default=True
    )


_adapter: Callable[[Any], TypeAdapter[Any]] = functools.cache(TypeAdapter)


def validate(
    kind: type[T] | TypeAdapter[T], value: object, where: str, also: Iterable[str] = ()
) -> T:
    """``value`` as a ``kind``, or an :class:`InputError` that starts with ``where``."""
    adapter: TypeAdapter[T] = kind if isinstance(kind, TypeAdapter) else _adapter(kind)
    try:
        return adapter.validate_python(value)
    except ValidationError as error:
        raise_validator_bug(error.errors())
        known = {*_keys(adapter.json_schema()), *also}
        errors = [{**found, "loc": _as_typed(found["loc"], value)} for found in error.errors()]
        raise InputError(f"{where}: {explain(errors, known)}") from None


def raise_validator_bug(errors: Iterable[Mapping[str, Any]]) -> None:
    """Raise the exception behind any of pydantic's errors that is not the user's mistake.

    Pydantic turns every ``ValueError`` and ``AssertionError`` from a validator into a message about
    the input, including those that come from a bug.
    """
    for error in errors:
        cause = error.get("ctx", {}).get("error")
        if isinstance(cause, Exception) and not isinstance(cause, InputError):
            from .user_errors import USER_ERRORS  # loads numba, which sinclair token does not need

            if not isinstance(cause, USER_ERRORS):
                raise cause


def _as_typed(location: Iterable[str | int], value: Any) -> list[str | int]:
    """An error's path without the ``kind`` that pydantic puts in it, which is no key."""
    path = []
    for part in location:
        if isinstance(value, Mapping) and part not in value and value.get("kind") == part:
            continue
        path.append(part)
        try:
            value = value[part]
        except (LookupError, TypeError):
            value = None
    return path


def explain(errors: Iterable[Mapping[str, Any]], known: Iterable[str] = ()) -> str:
    """Pydantic's list of errors as one sentence each, unknown keys first."""
    unknown, others = [], []
    for error in errors:
        key = ".".join(str(part) for part in error["loc"])
        if error["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            name = str(error["loc"][-1])
            near = difflib.get_close_matches(name, sorted(set(known) - {name}), n=1)
            unknown.append(f"unknown key {key}" + (f" (did you mean {near[0]}?)" if near else ""))
        elif error["type"] == "missing":
            others.append(f"{key} is missing")
        elif error["type"] == "union_tag_not_found":
            others.append(f"{key + '.' if key else ''}kind is missing")
        else:
            cause = str(error["msg"]).removeprefix("Value error, ")
            others.append(f"{key}: {cause}" if key else cause)
    return "; ".join([*unknown, *others][:8])


def _keys(schema: object) -> Iterator[str]:
    if isinstance(schema, dict):
        yield from schema.get("properties", ())
        for part in schema.get("$defs", {}).values():
            yield from _keys(part)
