"""A suggested radar.toml, completed with what the user knows and tried on the files."""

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
    """``layout``: the ``[input]`` keys that the files were read with. ``settings``: KEY=VALUE."""
    values = {key: json.dumps(value) for key, value in layout.items()}
    for setting in settings:
        key, _, value = (part.strip() for part in setting.partition("="))
        if not re.fullmatch(r"\w+", key) or not value:
            raise InputError(f"--set takes KEY=VALUE, as in carrier_hz=24e9, not {setting!r}")
        values[key] = (
            json.dumps(value) if value.isalpha() and value not in ("true", "false") else value
        )
    for key, value in values.items():
        line = f"{key} = {value}"
        if found := re.search(rf"^(?:# )?{key} = .*", suggested, re.MULTILINE):
            suggested = suggested[: found.start()] + line + suggested[found.end() :]
        elif key in InputLayout.model_fields:
            before, _, after = suggested.partition("[input]\n")
            suggested = f"{before.rstrip()}\n\n[input]\n{line}\n{after}"
        else:
            suggested = f"{line}\n{suggested}"
    return suggested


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
