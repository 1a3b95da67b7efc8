"""Checks what users type against pydantic models, and words the errors for them.

Every table of a settings file, and every HTTP body, is a :class:`Schema`. :func:`validate` turns
pydantic's errors into one :class:`InputError`, which names each wrong key and suggests the key that
was probably meant.
"""

from __future__ import annotations

import difflib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import UTC, datetime
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, TypeAdapter, ValidationError

from .errors import InputError

T = TypeVar("T")

UtcTime = Annotated[datetime, AfterValidator(lambda time: time.replace(tzinfo=time.tzinfo or UTC))]
"""A time that is in UTC unless it names another zone."""

# A chosen limit on the mistakes that one message lists, so that the message stays readable.
_MOST_LISTED_ERRORS = 8


class Schema(BaseModel):
    """A frozen model that refuses unknown keys, so that a misspelt key never gives a default."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, validate_default=True
    )


# An adapter is slow to build, so each type's is kept.
_adapter: Callable[[Any], TypeAdapter[Any]] = functools.cache(TypeAdapter)


def validate(
    kind: type[T] | TypeAdapter[T], value: object, where: str, also: Iterable[str] = ()
) -> T:
    """Return ``value`` as a ``kind``, or raise an :class:`InputError` that starts with ``where``.

    ``also`` lists keys besides those of ``kind`` that may be suggested for a misspelt key.
    """
    adapter: TypeAdapter[T] = kind if isinstance(kind, TypeAdapter) else _adapter(kind)
    try:
        return adapter.validate_python(value)
    except ValidationError as error:
        raise_validator_bug(error.errors())
        known = {*_schema_keys(adapter.json_schema()), *also}
        errors = [
            {**found, "loc": _without_union_tags(found["loc"], value)} for found in error.errors()
        ]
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


def _without_union_tags(location: Iterable[str | int], value: Any) -> list[str | int]:
    """Return an error's path as the user wrote it.

    In a union that ``kind`` chooses from, pydantic adds the value of ``kind`` to the path, although
    that value is no key.
    """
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
    """Return pydantic's errors as one message, with a clause for each and unknown keys first.

    For an unknown key, the most similar of the ``known`` keys is suggested.
    """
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
    return "; ".join([*unknown, *others][:_MOST_LISTED_ERRORS])


def _schema_keys(schema: object) -> Iterator[str]:
    """Yield the name of every key in a JSON schema, including those of its nested models."""
    if isinstance(schema, dict):
        yield from schema.get("properties", ())
        for part in schema.get("$defs", {}).values():
            yield from _schema_keys(part)
