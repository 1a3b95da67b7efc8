"""The client's methods that look back in time: events, the audit log and the archive.

Each calls one route of the service. ``base.py`` explains how both clients share them.
"""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date

import numpy as np

from ..connection import route
from .base import Answer, RoutesBase

Time = date | np.datetime64 | str | float


class LogRoutes(RoutesBase[Answer]):
    """Events and alarms, the audit log, and the archive's series."""

    def events(
        self,
        radar: str | None = None,
        after: int | None = None,
        limit: int | None = None,
        *,
        start: Time | None = None,
        stop: Time | None = None,
    ) -> Answer:
        """List faults, gaps and alarms. Without ``after`` or ``start``, list the latest.

        Parameters
        ----------
        radar : str, optional
            A radar's id, to leave out the other radars.
        after : int, optional
            An event's id, to list only later events.
        limit : int, optional
            The most events to list. The default is 100.
        start, stop : datetime, date, numpy.datetime64, str or float, optional
            The period. A time without a zone is UTC, and a number is Unix seconds.

        Returns
        -------
        list of dict
            Each event's ``id``, ``time``, ``radar``, ``level``, ``kind`` and ``message``, oldest
            first.
        """
        period = {"start": _time_text(start), "stop": _time_text(stop)}
        return self.request("GET", route("events"), radar=radar, after=after, limit=limit, **period)

    def acknowledge(self, radar: str, kind: str) -> Answer:
        """Clear a standing alarm. The alarm comes back if its cause remains.

        Parameters
        ----------
        radar : str
            The radar's id.
        kind : str
            The alarm's ``kind``, as the radar's status gives it.

        Returns
        -------
        None
            The service answers with no content.
        """
        return self._radar("DELETE", radar, "alarms", kind)

    def audit(
        self, radar: str | None = None, after: int | None = None, limit: int | None = None
    ) -> Answer:
        """List who changed what.

        Parameters
        ----------
        radar : str, optional
            A radar's id, to leave out the other radars.
        after : int, optional
            An entry's id, to list only later entries.
        limit : int, optional
            The most entries to list. The default is 1000.

        Returns
        -------
        list of dict
            Each entry's ``id``, ``time``, ``actor``, ``radar``, ``action`` and ``detail``, oldest
            first.
        """
        return self.request("GET", route("audit"), radar=radar, after=after, limit=limit)

    def series(self, radar: str) -> Answer:
        """List the series in a radar's archive.

        Parameters
        ----------
        radar : str
            The radar's id.

        Returns
        -------
        list of dict
            Each series' ``name``, ``product``, ``every_s``, ``first`` and ``last`` times, and
            ``bytes``.
        """
        return self._radar("GET", radar, "archive")

    def archive(
        self,
        radar: str,
        name: str,
        start: Time | None = None,
        stop: Time | None = None,
        points: int | None = None,
        **options: float | Sequence[float] | None,
    ) -> Answer:
        """Read rows from one series of a radar's archive.

        Parameters
        ----------
        radar : str
            The radar's id.
        name : str
            The series' name, as :meth:`series` gives it.
        start, stop : datetime, date, numpy.datetime64, str or float, optional
            The period. A time without a zone is UTC, and a number is Unix seconds.
        points : int, optional
            If the period has more rows than this, it is divided into this many bins, and one row of
            each is returned. Rows are not averaged.
        **options
            ``start_m`` and ``stop_m`` choose a span of range, and ``cells`` thins the product for a
            picture, to that number of cells. ``azimuth_deg`` and ``elevation_deg`` choose the rows
            of one pointing. ``band_hz=(low, high)`` chooses one band of a series that has several.

        Returns
        -------
        History
            The rows, with their times, flags and warnings, and the period's events.
        """
        path = route("radars", radar, "archive", name)
        asked = {"start": _time_text(start), "stop": _time_text(stop), "points": points, **options}
        return self._run(self._transport.history(path, **asked))


def _time_text(time: Time | None) -> str | None:
    """Return a time as a query parameter: ISO 8601, or a number of Unix seconds."""
    if time is None:
        return None
    if isinstance(time, np.datetime64):
        return str(time.astype("datetime64[us]"))
    return time.isoformat() if isinstance(time, date) else str(time)
