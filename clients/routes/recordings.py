"""The client's methods that make, fetch, protect and replay recordings of raw frames.

Each calls one route of the service. ``base.py`` explains how both clients share them.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from ..connection import route
from .base import Answer, RoutesBase


class RecordingRoutes(RoutesBase[Answer]):
    """Recordings on the service's disk, and radars that replay them."""

    def start_recording(self, radar: str, name: str = "") -> Answer:
        """Record a radar's raw frames on the service's disk, until :meth:`stop_recording`.

        Parameters
        ----------
        radar : str
            The radar's id.
        name : str
            A name by which to recognise the recording.

        Returns
        -------
        dict
            The recorder's status, with the new recording's ``id``.
        """
        return self._radar("POST", radar, "recording", body={"name": name})

    def stop_recording(self, radar: str) -> Answer:
        """Stop a radar's recording. The answer comes once every frame is on the service's disk.

        Parameters
        ----------
        radar : str
            The radar's id.

        Returns
        -------
        dict
            The recorder's status: the recording's ``id``, ``frames``, ``dropped`` and ``bytes``.
        """
        return self._radar("DELETE", radar, "recording")

    def recordings(self) -> Answer:
        """List the recordings that the service holds.

        Returns
        -------
        list of dict
            Each recording's entry, as :meth:`recording` gives it.
        """
        return self.request("GET", route("recordings"))

    def recording(self, recording_id: str) -> Answer:
        """Describe one recording.

        Parameters
        ----------
        recording_id : str
            The recording's id, as :meth:`recordings` gives it.

        Returns
        -------
        dict
            Its ``id``, ``radar``, ``name``, ``start``, ``frames`` and ``bytes``, and whether it is
            ``simulated``, ``complete`` or ``pinned``.
        """
        return self.request("GET", route("recordings", recording_id))

    def download(
        self,
        recording_id: str,
        file: str | Path | None = None,
        progress: Callable[[int, int], object] | None = None,
    ) -> Answer:
        """Save a recording as one ``.sigmf`` file, with its settings and calibrations.

        Parameters
        ----------
        recording_id : str
            The recording's id, as :meth:`recordings` gives it.
        file : path, optional
            The file to write, or a folder in which to write ``ID.sigmf``. The default is the
            working folder. The file appears whole or not at all.
        progress : callable, optional
            It is called after each piece, with the bytes written so far and the total.

        Returns
        -------
        pathlib.Path
            The file that was written.
        """
        path = route("recordings", recording_id, "download")
        target = Path(file or ".")
        target = target / f"{recording_id}.sigmf" if target.is_dir() else target
        return self._run(self._transport.download(path, target, progress))

    def pin(self, recording_id: str) -> Answer:
        """Protect a recording from the retention limits, and from deletion, until :meth:`unpin`.

        Parameters
        ----------
        recording_id : str
            The recording's id, as :meth:`recordings` gives it.

        Returns
        -------
        dict
            The recording's entry, as :meth:`recording` gives it.
        """
        return self.request("PUT", route("recordings", recording_id, "pin"))

    def unpin(self, recording_id: str) -> Answer:
        """Let a pinned recording be deleted again.

        Parameters
        ----------
        recording_id : str
            The recording's id, as :meth:`recordings` gives it.

        Returns
        -------
        dict
            The recording's entry, as :meth:`recording` gives it.
        """
        return self.request("DELETE", route("recordings", recording_id, "pin"))

    def delete_recording(self, recording_id: str) -> Answer:
        """Delete a recording for good. The service refuses if it is pinned.

        Parameters
        ----------
        recording_id : str
            The recording's id, as :meth:`recordings` gives it.

        Returns
        -------
        None
            The service answers with no content.
        """
        return self.request("DELETE", route("recordings", recording_id))

    def replay(self, recording_id: str, speed: float = 1, loop: bool = False) -> Answer:
        """Make a radar that replays a recording. The replay starts at its first client.

        Parameters
        ----------
        recording_id : str
            The recording's id, as :meth:`recordings` gives it.
        speed : float
            The pace, as a multiple of the recorded one. 0 goes as fast as the fastest client reads.
        loop : bool
            Whether to start again at the end.

        Returns
        -------
        dict
            The new radar's status. Give its ``id`` to ``stream``.
        """
        body = {"speed": speed, "loop": loop}
        return self.request("POST", route("recordings", recording_id, "replay"), body)

    def remove_replay(self, radar: str) -> Answer:
        """Remove a radar that :meth:`replay` made. The recording stays.

        Parameters
        ----------
        radar : str
            The replaying radar's id.

        Returns
        -------
        None
            The service answers with no content.
        """
        return self._radar("DELETE", radar)
