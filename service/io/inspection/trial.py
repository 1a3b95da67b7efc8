"""Completes a suggested radar.toml with what the user knows, and tries it on the files.

This serves ``sinclair inspect --set KEY=VALUE``. The suggestion is edited as text, so that it keeps
its comments. A blank in it is a line such as ``# carrier_hz = ?``.
"""

from __future__ import annotations

import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path

from ....dsp.diagnostics import Diagnostic
from ...core.description import Description
from ...core.errors import InputError
from ...core.file_layout import InputLayout
from ..opening import open_recording


def complete_suggestion(suggested: str, layout: Mapping[str, str], settings: Sequence[str]) -> str:
    """Return the suggestion with further keys filled in.

    ``layout`` holds the ``[input]`` keys that the files were read with. ``settings`` are the
    arguments of ``--set``, each as KEY=VALUE.
    """
    values = {key: json.dumps(value) for key, value in layout.items()}
    values.update(map(_parse_setting, settings))
    for key, value in values.items():
        suggested = _set_key(suggested, key, value)
    return suggested


def _parse_setting(setting: str) -> tuple[str, str]:
    """Return the key of KEY=VALUE, and the value as TOML. A bare word gets its quotes."""
    key, _, value = (part.strip() for part in setting.partition("="))
    if not re.fullmatch(r"\w+", key) or not value:
        raise InputError(f"--set takes KEY=VALUE, as in carrier_hz=24e9, not {setting!r}")
    is_word = value.isalpha() and value not in ("true", "false")
    return key, json.dumps(value) if is_word else value


def _set_key(toml: str, key: str, value: str) -> str:
    """Replace the key's first line or blank. A new key goes under ``[input]``, or at the top."""
    line = f"{key} = {value}"
    if found := re.search(rf"^(?:# )?{key} = .*", toml, re.MULTILINE):
        return toml[: found.start()] + line + toml[found.end() :]
    if key in InputLayout.model_fields:
        before, _, after = toml.partition("[input]\n")
        return f"{before.rstrip()}\n\n[input]\n{line}\n{after}"
    return f"{line}\n{toml}"


def try_suggestion(files: Sequence[Path], suggested: str | None) -> tuple[Diagnostic, ...]:
    """Open the files with the suggested radar.toml, and return the warnings that this gives."""
    if suggested is None:
        raise InputError("--set completes a suggested radar.toml, and there is none here")
    if blanks := re.findall(r"^# (\w+) = \[?\?", suggested, re.MULTILINE):
        raise InputError(f"the suggestion still needs --set for {', '.join(blanks)}")
    try:
        table = tomllib.loads(suggested)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"--set: a value is not TOML: {error}") from None
    with open_recording(files, Description.from_table(table, "the suggestion")) as recording:
        return recording.warnings
