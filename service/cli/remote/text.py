"""The service's answers as text for a terminal."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def say(text: str, file: TextIO | None = None) -> None:
    """Names come from other people, and must not drive this terminal."""
    if text:
        print(_CONTROL.sub("?", text), file=file, flush=True)


def table(heads: Sequence[str], rows: Iterable[Sequence[Any]], empty: str = "") -> str:
    cells = [["-" if c in (None, "") else str(c).replace("\n", " ") for c in row] for row in rows]
    if not cells:
        return empty
    cells = [list(heads), *cells] if heads else cells
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def when(time: str | None) -> str | None:
    """The service's times are UTC."""
    return time and time[:19].replace("T", " ") + "Z"


def settings(processing: dict[str, Any]) -> str:
    def spelt(value: Any) -> str:
        if isinstance(value, dict):
            return f"{value['start_m']:g}:{value['stop_m']:g}:{value['mode']}"
        return str(value).lower()

    return " ".join(f"{key}={spelt(value)}" for key, value in processing.items())


def recorder(status: dict[str, Any] | None) -> str | None:
    if status is None:
        return None
    text = f"{status['id']}: {status['state']}, {status['frames']} frames"
    text += f", {status['dropped']} DROPPED" if status["dropped"] else ""
    return text + (f" ({status['detail']})" if status["detail"] else "")


def radars(statuses: Iterable[dict[str, Any]]) -> str:
    heads = (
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
    return table(heads, rows, "The service has no radars.")


def radar(status: dict[str, Any]) -> str:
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
        "processing": settings(status["processing"]),
        "background": "measured" if status["has_background"] else None,
        "recording": recorder(status["recording"]),
        "clients": status["clients"],
    }
    return table((), rows.items())


def event(entry: dict[str, Any]) -> str:
    message = entry["message"].replace("\n", " ")
    return (
        f"{when(entry['time'])}  {entry['level']:7}  {entry['radar']}  {entry['kind']}: {message}"
    )
