"""What each command of ``sinclair remote`` does, apart from the guided calibration.

``remote/__init__.py`` looks each function up by the name of its command, so ``calibrations list``
runs :func:`calibrations_list`. A function makes its requests through the Python client. It returns
the service's answer and that answer as text, and the caller prints one of the two.
"""

from __future__ import annotations

import json
import sys
import time
from argparse import Namespace
from typing import Any, NoReturn

from ....clients import Client
from ...core.errors import InputError
from .text import (
    format_event,
    format_radar,
    format_radars,
    format_recording,
    format_settings,
    format_table,
    format_time,
    print_safely,
)

CommandOutput = tuple[Any, str]
"""What ``--json`` prints, and the text that is printed otherwise."""

# --follow asks for new events this often, and takes so many at a time. These are chosen values,
# which keep the delay short and put little load on the service.
_POLL_S = 1
_EVENTS_PER_POLL = 1000
# A chosen limit on --seconds (116 days), which keeps an absurd value from overflowing the timer.
_MAX_RECORDING_S = 1e7


def status(client: Client, arguments: Namespace) -> CommandOutput:
    if arguments.radar is None:
        radars = client.radars()
        return radars, format_radars(radars)
    radar = client.status(arguments.radar)
    return radar, format_radar(radar)


def events(client: Client, arguments: Namespace) -> CommandOutput:
    latest = client.events(arguments.radar, limit=arguments.limit)
    if arguments.follow:
        _follow_events(client, arguments, latest)
    return latest, "\n".join(map(format_event, latest)) or "There are no events."


def _follow_events(client: Client, arguments: Namespace, new: list[dict[str, Any]]) -> NoReturn:
    """Print the ``new`` events and all later ones, until Ctrl-C. An outage is reported once."""
    last_id = 0
    reachable = True
    while True:
        for event in new:
            print_safely(json.dumps(event) if arguments.json else format_event(event))
            last_id = event["id"]
        time.sleep(_POLL_S)
        try:
            new = client.events(arguments.radar, last_id, limit=_EVENTS_PER_POLL)
            reachable = True
        except ConnectionError as error:
            if reachable:
                print_safely(f"{error}; still trying", sys.stderr)
            new = []
            reachable = False


def audit(client: Client, arguments: Namespace) -> CommandOutput:
    entries: list[dict[str, Any]] = []
    while page := client.audit(arguments.radar, entries[-1]["id"] if entries else 0):
        entries += page
    rows = (
        (format_time(e["time"]), e["actor"], e["radar"], e["action"], json.dumps(e["detail"]))
        for e in entries
    )
    return entries, format_table(
        ("TIME", "WHO", "RADAR", "ACTION", "DETAIL"), rows, "Nothing has changed."
    )


def calibrations_list(client: Client, arguments: Namespace) -> CommandOutput:
    entries = client.calibrations(arguments.radar)
    active = client.activation(arguments.radar)
    rows = (
        (
            ("* " if entry["id"] == active["calibration_id"] else "  ") + entry["id"],
            format_time(entry["created"]),
            entry["method"],
            entry["units"],
            "simulated" if entry["simulated"] else "real",
            entry["name"],
        )
        for entry in entries
    )
    listed = format_table(
        ("  ID", "CREATED", "METHOD", "UNITS", "DATA", "NAME"), rows, "None is stored."
    )
    return entries, f"{listed}\nRevision {active['revision']}."


def calibrations_show(client: Client, arguments: Namespace) -> CommandOutput:
    detail = client.calibration(arguments.radar, _resolve_id(client, arguments.radar, arguments.id))
    return detail, detail["summary"]


def calibrations_compare(client: Client, arguments: Namespace) -> CommandOutput:
    """Compare two calibrations. If only one is named, it is compared with the active one."""
    names = (arguments.id, arguments.other) if arguments.other else (None, arguments.id)
    first, other = (_resolve_id(client, arguments.radar, name) for name in names)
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


def calibrations_import(client: Client, arguments: Namespace) -> CommandOutput:
    entry = client.import_calibration(arguments.radar, arguments.file)
    if arguments.activate:
        return entry, _activation_output(client.activate(arguments.radar, entry["id"]))[1]
    return entry, f"Stored as {entry['id']}; not activated."


def calibrations_export(client: Client, arguments: Namespace) -> CommandOutput:
    chosen = _resolve_id(client, arguments.radar, arguments.id)
    path = client.export_calibration(arguments.radar, chosen, arguments.output)
    return {"id": chosen, "file": path}, f"Saved {chosen} as {path}."


def calibrations_history(client: Client, arguments: Namespace) -> CommandOutput:
    history = client.activations(arguments.radar)
    rows = (
        (a["revision"], format_time(a["time"]), a["actor"], a["action"], a["calibration_id"])
        for a in history
    )
    headings = ("REVISION", "TIME", "WHO", "ACTION", "CALIBRATION")
    return history, format_table(headings, rows, "No calibration was ever activated.")


def calibrations_activate(client: Client, arguments: Namespace) -> CommandOutput:
    none = arguments.id.lower() == "none"
    chosen = None if none else _resolve_id(client, arguments.radar, arguments.id)
    return _activation_output(client.activate(arguments.radar, chosen, arguments.revision))


def calibrations_rollback(client: Client, arguments: Namespace) -> CommandOutput:
    return _activation_output(client.roll_back(arguments.radar, arguments.revision))


def _activation_output(answer: dict[str, Any]) -> CommandOutput:
    """Return the output of a command that changed the active calibration."""
    what = f"{answer['calibration_id']} is active" if answer["calibration_id"] else "Uncalibrated"
    return answer, f"{what} from frame {answer['from_sequence']} (revision {answer['revision']})."


def _resolve_id(client: Client, radar: str, prefix: str | None) -> str:
    """Return the id of the calibration that begins with ``prefix``, or else the active one's.

    A prefix that matches nothing is returned as it is, so that the service reports the error.
    """
    if not prefix:
        if (active := client.activation(radar)["calibration_id"]) is None:
            raise InputError(f"radar {radar} is uncalibrated: name a calibration")
        return str(active)
    ids = [entry["id"] for entry in client.calibrations(radar)]
    found = [known for known in ids if known.startswith(prefix.lower())]
    if len(found) > 1:
        raise InputError(f"{prefix} could be any of {', '.join(found)}")
    return str(found[0]) if found else prefix


def processing(client: Client, arguments: Namespace) -> CommandOutput:
    changes = dict(map(_parse_change, arguments.changes))
    radar = arguments.radar
    settings = client.set_processing(radar, **changes) if changes else client.processing(radar)
    return settings, format_settings(settings)


def _parse_change(typed: str) -> tuple[str, Any]:
    """Parse one ``KEY=VALUE``. The value stays text, which the service checks and converts.

    None resets a setting. A window is exempt, because "none" may be a window's name.
    """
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


def background(client: Client, arguments: Namespace) -> CommandOutput:
    if arguments.clear:
        return client.clear_background(arguments.radar), "The background is forgotten."
    radar = client.measure_background(arguments.radar, arguments.frames)
    used = radar["processing"]["subtract_background"]
    return radar, "Measured; " + ("subtracted from now on." if used else "subtraction is off.")


def record_start(client: Client, arguments: Namespace) -> CommandOutput:
    """Start a recording. With ``--seconds``, wait that long or until Ctrl-C, and then stop it."""
    if arguments.seconds is not None and not 0 < arguments.seconds < _MAX_RECORDING_S:
        raise InputError("--seconds should be positive, and under ten million")
    started = client.start_recording(arguments.radar, arguments.name)
    if arguments.seconds is None:
        return started, f"Recording {started['id']}."
    try:
        time.sleep(arguments.seconds)
    except KeyboardInterrupt:
        print_safely("Stopping early.", sys.stderr)
    return record_stop(client, arguments)


def record_stop(client: Client, arguments: Namespace) -> CommandOutput:
    stopped = client.stop_recording(arguments.radar)
    if stopped["state"] == "failed":
        raise InputError(f"recording {format_recording(stopped)}")
    return stopped, f"Recording {format_recording(stopped)}."


def recordings(client: Client, arguments: Namespace) -> CommandOutput:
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
            _recording_state(entry),
            entry["name"],
        )
        for entry in entries
    )
    headings = ("ID", "RADAR", "FRAMES", "MB", "DATA", "STATE", "NAME")
    return entries, format_table(headings, rows, "There are no recordings.")


def _recording_state(entry: dict[str, Any]) -> str:
    state = "recording" if entry["recording"] else entry["detail"] or "complete"
    return f"{state}, pinned" if entry.get("pinned") else state


def download(client: Client, arguments: Namespace) -> CommandOutput:
    from tqdm import tqdm

    with tqdm(unit="B", unit_scale=True, delay=1, leave=False, disable=None) as bar:

        def progress(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        path = client.download(arguments.id, arguments.output, progress)
    return {"id": arguments.id, "file": path}, f"Saved {path}."


def replay(client: Client, arguments: Namespace) -> CommandOutput:
    if arguments.stop:
        radar_id = "replay-" + arguments.id.removeprefix("replay-")
        return client.remove_replay(radar_id), f"Removed the radar {radar_id}."
    radar = client.replay(arguments.id, arguments.speed, arguments.loop)
    return radar, f"The radar {radar['id']} replays it, starting at its first client."
