"""Turns the service's JSON answers into text for a terminal.

The commands of ``sinclair remote`` use these functions unless they are given ``--json``. The dicts
that they take are the HTTP API's own, such as a radar's status or an event.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

# These are the ASCII and Latin-1 control characters except newline, and the Unicode characters that
# change the direction of text.
_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def print_safely(text: str, file: TextIO | None = None) -> None:
    """Print ``text``, if there is any, with a "?" for each control character.

    Names in the service's answers come from other people, and must not drive this terminal.
    """
    if text:
        print(_CONTROL.sub("?", text), file=file, flush=True)


def format_table(headings: Sequence[str], rows: Iterable[Sequence[Any]], empty: str = "") -> str:
    """Return rows as left-aligned columns with "-" for a blank, or ``empty`` if there are none."""
    cells = [["-" if c in (None, "") else str(c).replace("\n", " ") for c in row] for row in rows]
    if not cells:
        return empty
    cells = [list(headings), *cells] if headings else cells
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def format_time(time: str | None) -> str | None:
    """Return one of the service's times, which are ISO 8601 in UTC, to the whole second."""
    if not time:
        return time
    return time[: len("YYYY-MM-DDThh:mm:ss")].replace("T", " ") + "Z"


def format_settings(processing: dict[str, Any]) -> str:
    """Return processing settings as the ``KEY=VALUE`` words that the command takes."""

    def format_value(value: Any) -> str:
        if isinstance(value, dict):  # a gate
            return f"{value['start_m']:g}:{value['stop_m']:g}:{value['mode']}"
        return str(value).lower()

    return " ".join(f"{key}={format_value(value)}" for key, value in processing.items())


def format_recording(status: dict[str, Any] | None) -> str | None:
    """Return the state of a recording in one line, or None if there is no recording."""
    if status is None:
        return None
    text = f"{status['id']}: {status['state']}, {status['frames']} frames"
    text += f", {status['dropped']} DROPPED" if status["dropped"] else ""
    return text + (f" ({status['detail']})" if status["detail"] else "")


def format_radars(statuses: Iterable[dict[str, Any]]) -> str:
    """Return a table with one line for each radar."""
    headings = (
        "RADAR",
        "KIND",
        "DATA",
        "SOURCE",
        "FRAMES/S",
        "MISSED",
        "CALIBRATION",
        "HEALTH",
        "REC",
    )
    rows = (
        (
            radar["id"],
            radar["kind"],
            "simulated" if radar["simulated"] else "real",
            f"{radar['source']['kind']}: {radar['source']['state']}",
            f"{radar['frame_rate_hz']:.1f}",
            radar["counters"]["lost"] + radar["counters"]["overrun"],
            radar["calibration_id"],
            radar["health"]["state"],
            radar["recording"] and radar["recording"]["state"],
        )
        for radar in statuses
    )
    return format_table(headings, rows, "The service has no radars.")


def format_radar(status: dict[str, Any]) -> str:
    """Return the status of one radar in full, with one line for each topic."""
    source, health, counters = status["source"], status["health"], status["counters"]
    figures = [
        f"{key} {health[key]:.2f}"
        for key in ("age_h", "drift_db", "drift_deg", "reciprocity_db")
        if health[key] is not None
    ]
    span = status["range_m"]
    rows = {
        "radar": f"{status['id']} ({status['name']}), {status['kind']}",
        "data": "simulated" if status["simulated"] else "real",
        "source": "; ".join(filter(None, (source["kind"], source["state"], source["detail"]))),
        "frames": f"{status['frame_rate_hz']:.1f} a second; "
        + ", ".join(f"{counters[key]} {key}" for key in ("received", "lost", "overrun", "faults")),
        "range": f"{span['first']:.4g} to {span['last']:.4g} m in {span['count']} cells",
        "calibration": status["calibration_id"]
        and f"{status['calibration_id']}, {status['scale']}",
        "health": ", ".join([health["state"], *map(str, health["concerns"]), *figures]),
        "processing": format_settings(status["processing"]),
        "background": "measured" if status["has_background"] else None,
        "recording": format_recording(status["recording"]),
        "clients": status["clients"],
    }
    return format_table((), rows.items())


def format_event(entry: dict[str, Any]) -> str:
    """Return an event as one line."""
    time = format_time(entry["time"])
    message = entry["message"].replace("\n", " ")
    return f"{time}  {entry['level']:7}  {entry['radar']}  {entry['kind']}: {message}"
