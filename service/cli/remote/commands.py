"""What each ``sinclair remote`` command does. Each gives the service's answer, and it as text."""

from __future__ import annotations

import json
import sys
import time
from argparse import Namespace
from typing import Any

from ....clients import Client
from ...core.errors import InputError
from . import text
from .text import table, when

Result = tuple[Any, str]

_UNREACHED: list[dict[str, Any]] = []


def status(client: Client, arguments: Namespace) -> Result:
    if arguments.radar is None:
        return (radars := client.radars()), text.radars(radars)
    return (radar := client.status(arguments.radar)), text.radar(radar)


def events(client: Client, arguments: Namespace) -> Result:
    found = client.events(arguments.radar, limit=arguments.limit)
    after = 0
    while arguments.follow:
        for event in found:
            text.say(json.dumps(event) if arguments.json else text.event(event))
            after = event["id"]
        time.sleep(1)
        try:
            found = client.events(arguments.radar, after, limit=1000)
        except ConnectionError as error:
            if found is not _UNREACHED:
                text.say(f"{error}; still trying", sys.stderr)
            found = _UNREACHED
    return found, "\n".join(map(text.event, found)) or "There are no events."


def audit(client: Client, arguments: Namespace) -> Result:
    entries: list[dict[str, Any]] = []
    while page := client.audit(arguments.radar, entries[-1]["id"] if entries else 0):
        entries += page
    rows = (
        (when(e["time"]), e["actor"], e["radar"], e["action"], json.dumps(e["detail"]))
        for e in entries
    )
    return entries, table(
        ("TIME", "WHO", "RADAR", "ACTION", "DETAIL"), rows, "Nothing has changed."
    )


def calibrations_list(client: Client, arguments: Namespace) -> Result:
    entries, active = client.calibrations(arguments.radar), client.activation(arguments.radar)
    rows = (
        (
            ("* " if entry["id"] == active["calibration_id"] else "  ") + entry["id"],
            when(entry["created"]),
            entry["method"],
            entry["units"],
            "simulated" if entry["simulated"] else "real",
            entry["name"],
        )
        for entry in entries
    )
    listed = table(("  ID", "CREATED", "METHOD", "UNITS", "DATA", "NAME"), rows, "None is stored.")
    return entries, f"{listed}\nRevision {active['revision']}."


def calibrations_show(client: Client, arguments: Namespace) -> Result:
    detail = client.calibration(arguments.radar, _chosen(client, arguments.radar, arguments.id))
    return detail, detail["summary"]


def calibrations_compare(client: Client, arguments: Namespace) -> Result:
    names = (arguments.id, arguments.other) if arguments.other else (None, arguments.id)
    first, other = (_chosen(client, arguments.radar, name) for name in names)
    found = client.compare(arguments.radar, first, other)
    return found, "\n".join(
        [
            f"From {first} to {other}, at worst over the band:",
            f"  gain     {found['worst_gain_db']:7.2f} dB",
            f"  phase    {found['worst_phase_deg']:7.2f} deg",
            f"  leakage  {found['worst_leakage_db']:7.1f} dB",
            *found["notes"],
        ]
    )


def calibrations_import(client: Client, arguments: Namespace) -> Result:
    entry = client.import_calibration(arguments.radar, arguments.file)
    if arguments.activate:
        return entry, _activated(client.activate(arguments.radar, entry["id"]))[1]
    return entry, f"Stored as {entry['id']}; not activated."


def calibrations_export(client: Client, arguments: Namespace) -> Result:
    chosen = _chosen(client, arguments.radar, arguments.id)
    path = client.export_calibration(arguments.radar, chosen, arguments.output)
    return {"id": chosen, "file": path}, f"Saved {chosen} as {path}."


def calibrations_history(client: Client, arguments: Namespace) -> Result:
    history = client.activations(arguments.radar)
    rows = (
        (a["revision"], when(a["time"]), a["actor"], a["action"], a["calibration_id"])
        for a in history
    )
    heads = ("REVISION", "TIME", "WHO", "ACTION", "CALIBRATION")
    return history, table(heads, rows, "No calibration was ever activated.")


def calibrations_activate(client: Client, arguments: Namespace) -> Result:
    none = arguments.id.lower() == "none"
    chosen = None if none else _chosen(client, arguments.radar, arguments.id)
    return _activated(client.activate(arguments.radar, chosen, arguments.revision))


def calibrations_rollback(client: Client, arguments: Namespace) -> Result:
    return _activated(client.roll_back(arguments.radar, arguments.revision))


def _activated(answer: dict[str, Any]) -> Result:
    what = f"{answer['calibration_id']} is active" if answer["calibration_id"] else "Uncalibrated"
    return answer, f"{what} from frame {answer['from_sequence']} (revision {answer['revision']})."


def _chosen(client: Client, radar: str, start: str | None) -> str:
    """The calibration whose id starts so; by default the active one."""
    if not start:
        if (active := client.activation(radar)["calibration_id"]) is None:
            raise InputError(f"radar {radar} is uncalibrated: name a calibration")
        return str(active)
    ids = [entry["id"] for entry in client.calibrations(radar)]
    found = [known for known in ids if known.startswith(start.lower())]
    if len(found) > 1:
        raise InputError(f"{start} could be any of {', '.join(found)}")
    return str(found[0]) if found else start


def processing(client: Client, arguments: Namespace) -> Result:
    changes = dict(map(_change, arguments.changes))
    radar = arguments.radar
    now = client.set_processing(radar, **changes) if changes else client.processing(radar)
    return now, text.settings(now)


def _change(typed: str) -> tuple[str, Any]:
    """Values stay text, which the service checks and converts."""
    key, equals, value = (part.strip().lower() for part in typed.partition("="))
    if not equals:
        raise InputError(f"{typed!r} should be KEY=VALUE, as in average=8")
    if key != "window" and (value in ("none", "null", "") or (key, value) == ("gate", "off")):
        return key, None
    if key != "gate":
        return key.replace("-", "_"), value
    if len(parts := value.split(":")) not in (2, 3):
        raise InputError("a gate is START:STOP in metres, START:STOP:stop to remove that, or off")
    return key, dict(zip(("start_m", "stop_m", "mode"), parts, strict=False))


def background(client: Client, arguments: Namespace) -> Result:
    if arguments.clear:
        return client.clear_background(arguments.radar), "The background is forgotten."
    radar = client.measure_background(arguments.radar, arguments.frames)
    used = radar["processing"]["subtract_background"]
    return radar, "Measured; " + ("subtracted from now on." if used else "subtraction is off.")


def record_start(client: Client, arguments: Namespace) -> Result:
    if arguments.seconds is not None and not 0 < arguments.seconds < 1e7:
        raise InputError("--seconds should be positive, and under ten million")
    started = client.start_recording(arguments.radar, arguments.name)
    if arguments.seconds is None:
        return started, f"Recording {started['id']}."
    try:
        time.sleep(arguments.seconds)
    except KeyboardInterrupt:
        text.say("Stopping early.", sys.stderr)
    return record_stop(client, arguments)


def record_stop(client: Client, arguments: Namespace) -> Result:
    stopped = client.stop_recording(arguments.radar)
    if stopped["state"] == "failed":
        raise InputError(f"recording {text.recorder(stopped)}")
    return stopped, f"Recording {text.recorder(stopped)}."


def recordings(client: Client, arguments: Namespace) -> Result:
    if arguments.pin is not None:
        return client.pin(arguments.pin), f"Pinned {arguments.pin}."
    if arguments.unpin is not None:
        return client.unpin(arguments.unpin), f"Unpinned {arguments.unpin}."
    if arguments.delete is not None:
        return client.delete_recording(arguments.delete), f"Deleted {arguments.delete}."
    entries = client.recordings()
    rows = (
        (
            entry["id"],
            entry["radar"],
            entry["frames"],
            f"{entry['bytes'] / 1e6:.1f}",
            "simulated" if entry["simulated"] else "real",
            ("recording" if entry["recording"] else entry["detail"] or "complete")
            + ", pinned" * entry.get("pinned", False),
            entry["name"],
        )
        for entry in entries
    )
    heads = ("ID", "RADAR", "FRAMES", "MB", "DATA", "STATE", "NAME")
    return entries, table(heads, rows, "There are no recordings.")


def download(client: Client, arguments: Namespace) -> Result:
    from tqdm import tqdm

    with tqdm(unit="B", unit_scale=True, delay=1, leave=False, disable=None) as bar:

        def progress(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        path = client.download(arguments.id, arguments.output, progress)
    return {"id": arguments.id, "file": path}, f"Saved {path}."


def replay(client: Client, arguments: Namespace) -> Result:
    if arguments.stop:
        radar_id = "replay-" + arguments.id.removeprefix("replay-")
        return client.remove_replay(radar_id), f"Removed the radar {radar_id}."
    radar = client.replay(arguments.id, arguments.speed, arguments.loop)
    return radar, f"The radar {radar['id']} replays it, starting at its first client."
