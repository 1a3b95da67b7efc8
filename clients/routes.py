"""The operator's routes, written once for both clients. Answers are the service's JSON."""

from __future__ import annotations

import json
import ssl
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine, Mapping
from datetime import date
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from .connection import DEFAULT_URL, Connection, route
from .transport import Transport

Answer = TypeVar("Answer")
Time = date | np.datetime64 | str | float


class Routes(ABC, Generic[Answer]):
    def __init__(
        self,
        url: str = DEFAULT_URL,
        token: str | None = None,
        *,
        verify: bool | str | Path | ssl.SSLContext = True,
        reconnect_s: float = 300,
    ) -> None:
        """``verify`` is for https: True trusts the system's authorities, a path one PEM file.

        Streams and senders try for ``reconnect_s`` to get a broken connection back.
        """
        self._connection = Connection(url, token, verify, reconnect_s)
        self._transport = Transport(self._connection)

    @abstractmethod
    def _run(self, work: Coroutine[Any, Any, Any]) -> Answer: ...

    def request(self, method: str, path: str, body: Any = None, **query: Any) -> Answer:
        """Any route, such as ``request("GET", "/health")``."""
        if not path.startswith("/") or path.startswith("//"):
            raise ValueError("a route is a path on the service, such as /v1/radars")
        return self._run(self._transport.call(method, path, body, **query))

    def _radar(self, method: str, radar: str, *parts: str, body: Any = None) -> Answer:
        return self.request(method, route("radars", radar, *parts), body)

    def _revise(self, method: str, radar: str, *parts: str, **body: Any) -> Answer:
        path = route("radars", radar, *parts)
        return self._run(self._transport.revise(method, radar, path, body))

    def radars(self) -> Answer:
        """Every radar's status."""
        return self.request("GET", route("radars"))

    def status(self, radar: str) -> Answer:
        return self._radar("GET", radar)

    def products(self, radar: str) -> Answer:
        """What a stream can ask of it."""
        return self._radar("GET", radar, "products")

    def health(self, radar: str) -> Answer:
        """The active calibration's age, drift and reciprocity."""
        return self._radar("GET", radar, "health")

    def events(
        self,
        radar: str | None = None,
        after: int | None = None,
        limit: int | None = None,
        *,
        start: Time | None = None,
        stop: Time | None = None,
    ) -> Answer:
        """Oldest first: those after an event's id or a time, or else the latest."""
        span = {"start": _time(start), "stop": _time(stop)}
        return self.request("GET", route("events"), radar=radar, after=after, limit=limit, **span)

    def acknowledge(self, radar: str, kind: str) -> Answer:
        """End a standing alarm. One whose cause remains comes back."""
        return self._radar("DELETE", radar, "alarms", kind)

    def series(self, radar: str) -> Answer:
        """What its archive holds."""
        return self._radar("GET", radar, "archive")

    def archive(
        self,
        radar: str,
        name: str,
        start: Time | None = None,
        stop: Time | None = None,
        points: int | None = None,
        **options: float | None,
    ) -> Answer:
        """A series' rows as a :class:`History`, thinned if there are more than ``points``.

        Times are UTC unless they say otherwise; a number is Unix seconds. ``options`` are
        ``start_m``, ``stop_m``, ``azimuth_deg`` and ``elevation_deg``.
        """
        path, span = route("radars", radar, "archive", name), (_time(start), _time(stop))
        asked = {"start": span[0], "stop": span[1], "points": points, **options}
        return self._run(self._transport.history(path, **asked))

    def audit(
        self, radar: str | None = None, after: int | None = None, limit: int | None = None
    ) -> Answer:
        """Who changed what, oldest first."""
        return self.request("GET", route("audit"), radar=radar, after=after, limit=limit)

    def calibrations(self, radar: str) -> Answer:
        return self._radar("GET", radar, "calibrations")

    def calibration(self, radar: str, calibration_id: str) -> Answer:
        """Its summary and report."""
        return self._radar("GET", radar, "calibrations", calibration_id)

    def compare(self, radar: str, calibration_id: str, other_id: str) -> Answer:
        """How matrices would change on going from one calibration to the other."""
        return self._radar("GET", radar, "calibrations", calibration_id, "compare", other_id)

    def import_calibration(self, radar: str, file: str | Path | Mapping[str, Any]) -> Answer:
        """Store a calibration file, or its content, without activating it."""
        body = json.dumps(file).encode() if isinstance(file, Mapping) else Path(file).read_bytes()
        return self._radar("POST", radar, "calibrations", body=body)

    def export_calibration(self, radar: str, calibration_id: str, file: str | Path) -> Answer:
        """Save a calibration's file; the answer is its path."""
        path = route("radars", radar, "calibrations", calibration_id, "file")
        return self._run(self._transport.download(path, Path(file)))

    def activation(self, radar: str) -> Answer:
        """The active ``calibration_id``, and the ``revision`` that a change may quote."""
        return self._radar("GET", radar, "activation")

    def activations(self, radar: str) -> Answer:
        """The latest activations and roll-backs, newest first."""
        return self._radar("GET", radar, "activation", "history")

    def activate(
        self, radar: str, calibration_id: str | None, revision: int | None = None
    ) -> Answer:
        """None runs uncalibrated. Refused if anyone has made a change since ``revision``."""
        return self._revise(
            "PUT", radar, "activation", calibration_id=calibration_id, revision=revision
        )

    def roll_back(self, radar: str, revision: int | None = None) -> Answer:
        return self._revise("POST", radar, "activation", "rollback", revision=revision)

    def processing(self, radar: str) -> Answer:
        return self._radar("GET", radar, "processing")

    def set_processing(self, radar: str, /, **changes: Any) -> Answer:
        """Change the named settings only, as in ``set_processing("fmcw", average=8)``."""
        return self._radar("PATCH", radar, "processing", body=changes)

    def measure_background(self, radar: str, frames: int | None = None) -> Answer:
        """Average the next frames, of the empty scene, and subtract that from then on."""
        return self._radar("POST", radar, "background", body=_given(frames=frames))

    def clear_background(self, radar: str) -> Answer:
        return self._radar("DELETE", radar, "background")

    def scene(self, radar: str) -> Answer:
        """A simulated radar's targets."""
        return self._radar("GET", radar, "scene")

    def set_scene(self, radar: str, scene: Mapping[str, Any]) -> Answer:
        return self._radar("PUT", radar, "scene", body=scene)

    def methods(self, radar: str) -> Answer:
        """The calibration methods that suit it, and their steps."""
        return self._radar("GET", radar, "methods")

    def start_procedure(self, radar: str, method: str, **options: Any) -> Answer:
        """Begin a guided calibration. This answer and those of its steps say what comes next."""
        return self._radar("POST", radar, "procedure", body={"method": method, **options})

    def procedure(self, radar: str) -> Answer:
        return self._radar("GET", radar, "procedure")

    def place_target(self, radar: str, step: str) -> Answer:
        """Put a step's target before a simulated radar."""
        return self._radar("POST", radar, "procedure", "steps", step, "place")

    def capture_target(self, radar: str, step: str, frames: int | None = None) -> Answer:
        body = _given(frames=frames)
        return self._radar("POST", radar, "procedure", "steps", step, "capture", body=body)

    def solve_procedure(self, radar: str) -> Answer:
        return self._radar("POST", radar, "procedure", "solve")

    def verify_procedure(self, radar: str, frames: int | None = None) -> Answer:
        """Capture the test target, and judge the solution on it."""
        return self._radar("POST", radar, "procedure", "verify", body=_given(frames=frames))

    def activate_procedure(
        self, radar: str, revision: int | None = None, force: bool = False
    ) -> Answer:
        """Activate the solution; with ``force``, even if it failed verification."""
        return self._revise("POST", radar, "procedure", "activate", revision=revision, force=force)

    def abandon_procedure(self, radar: str) -> Answer:
        return self._radar("DELETE", radar, "procedure")

    def start_recording(self, radar: str, name: str = "") -> Answer:
        return self._radar("POST", radar, "recording", body={"name": name})

    def stop_recording(self, radar: str) -> Answer:
        """The answer comes once every frame is on the service's disk."""
        return self._radar("DELETE", radar, "recording")

    def recordings(self) -> Answer:
        return self.request("GET", route("recordings"))

    def recording(self, recording_id: str) -> Answer:
        return self.request("GET", route("recordings", recording_id))

    def download(
        self,
        recording_id: str,
        file: str | Path | None = None,
        progress: Callable[[int, int], object] | None = None,
    ) -> Answer:
        """Save it as a ``.sigmf`` archive; the answer is its path. ``progress(bytes, of)``."""
        path = route("recordings", recording_id, "download")
        target = Path(file or ".")
        target = target / f"{recording_id}.sigmf" if target.is_dir() else target
        return self._run(self._transport.download(path, target, progress))

    def pin(self, recording_id: str) -> Answer:
        """Keep it from retention, and from deletion, until it is unpinned."""
        return self.request("PUT", route("recordings", recording_id, "pin"))

    def unpin(self, recording_id: str) -> Answer:
        return self.request("DELETE", route("recordings", recording_id, "pin"))

    def delete_recording(self, recording_id: str) -> Answer:
        return self.request("DELETE", route("recordings", recording_id))

    def replay(self, recording_id: str, speed: float = 1, loop: bool = False) -> Answer:
        """Make a radar that replays it; stream from the ``id`` in the answer."""
        body = {"speed": speed, "loop": loop}
        return self.request("POST", route("recordings", recording_id, "replay"), body)

    def remove_replay(self, radar: str) -> Answer:
        return self._radar("DELETE", radar)


def _time(time: Time | None) -> str | None:
    if isinstance(time, np.datetime64):
        return str(time.astype("datetime64[us]"))
    return time.isoformat() if isinstance(time, date) else None if time is None else str(time)


def _given(**fields: Any) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}
