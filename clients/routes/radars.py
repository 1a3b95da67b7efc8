"""The client's methods that read a radar's state, and change how its frames are processed.

Each calls one route of the service. ``base.py`` explains how both clients share them.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from ..connection import route
from .base import Answer, RoutesBase, without_none


class RadarRoutes(RoutesBase[Answer]):
    """A radar's status, products, health, housekeeping, processing, background and scene."""

    def radars(self) -> Answer:
        """List the service's radars.

        Returns
        -------
        list of dict
            Each radar's status, as :meth:`status` gives it.
        """
        return self.request("GET", route("radars"))

    def status(self, radar: str) -> Answer:
        """Get a radar's present state.

        Parameters
        ----------
        radar : str
            The radar's id.

        Returns
        -------
        dict
            Among its keys are ``id``, ``kind``, ``source``, ``frame_rate_hz``, ``counters``,
            ``calibration_id``, ``processing``, ``warnings``, ``alarms`` and ``recording``.
        """
        return self._radar("GET", radar)

    def products(self, radar: str) -> Answer:
        """List the products that a radar can stream with its present settings.

        Parameters
        ----------
        radar : str
            The radar's id.

        Returns
        -------
        list of dict
            Each product's ``name``, ``summary``, ``dims``, ``units`` and ``options``.
        """
        return self._radar("GET", radar, "products")

    def health(self, radar: str) -> Answer:
        """Check whether a radar's active calibration still holds.

        Parameters
        ----------
        radar : str
            The radar's id.

        Returns
        -------
        dict
            The ``state`` and its ``concerns``, with the figures ``age_h``, ``drift_db``,
            ``drift_deg`` and ``reciprocity_db``, and their ``thresholds``.
        """
        return self._radar("GET", radar, "health")

    def housekeeping(self, radar: str) -> Answer:
        """Get the latest reading of each of a radar's housekeeping values.

        Parameters
        ----------
        radar : str
            The radar's id.

        Returns
        -------
        dict
            By name: the ``value``, which is None unless it is fresh, its ``time``, whether it is
            ``stale``, and its ``limits``.
        """
        return self._radar("GET", radar, "housekeeping")

    def send_housekeeping(
        self, radar: str, values: Mapping[str, float | None], time: datetime | None = None
    ) -> Answer:
        """Send housekeeping values, which go with the frames that follow until they are stale.

        Parameters
        ----------
        radar : str
            The radar's id.
        values : mapping
            The readings by name, as in ``{"air_temperature_c": -3.5}``. None or NaN says that a
            sensor has no reading.
        time : datetime, optional
            When the values were read, in UTC unless it has a zone. The default is now.

        Returns
        -------
        dict
            All the radar's values, as :meth:`housekeeping` gives them.
        """
        numbers = {
            name: None if value is None or math.isnan(value) else float(value)
            for name, value in values.items()
        }
        body = without_none(values=numbers, time=None if time is None else time.isoformat())
        return self._radar("POST", radar, "housekeeping", body=body)

    def processing(self, radar: str) -> Answer:
        """Get a radar's processing settings.

        Parameters
        ----------
        radar : str
            The radar's id.

        Returns
        -------
        dict
            The keys of ``[processing]``, such as ``window``, ``padding``, ``average`` and ``gate``.
        """
        return self._radar("GET", radar, "processing")

    def set_processing(self, radar: str, /, **changes: Any) -> Answer:
        """Change some processing settings, as in ``set_processing("fmcw", average=8)``.

        Parameters
        ----------
        radar : str
            The radar's id.
        **changes
            New values for keys of :meth:`processing`. The other settings stay as they are.

        Returns
        -------
        dict
            All the settings, after the change.
        """
        return self._radar("PATCH", radar, "processing", body=changes)

    def measure_background(self, radar: str, frames: int | None = None) -> Answer:
        """Average the next frames, of the empty scene, and subtract that from then on.

        Parameters
        ----------
        radar : str
            The radar's id.
        frames : int, optional
            How many frames to average. The default is 32.

        Returns
        -------
        dict
            The radar's new status, as :meth:`status` gives it.
        """
        return self._radar("POST", radar, "background", body=without_none(frames=frames))

    def clear_background(self, radar: str) -> Answer:
        """Forget a radar's background.

        Parameters
        ----------
        radar : str
            The radar's id.

        Returns
        -------
        dict
            The radar's new status, as :meth:`status` gives it.
        """
        return self._radar("DELETE", radar, "background")

    def scene(self, radar: str) -> Answer:
        """Get the scene before a simulated radar.

        Parameters
        ----------
        radar : str
            The radar's id.

        Returns
        -------
        dict
            The scene, whose ``targets`` is a list.
        """
        return self._radar("GET", radar, "scene")

    def set_scene(self, radar: str, scene: Mapping[str, Any]) -> Answer:
        """Replace the scene before a simulated radar, until the service stops.

        Parameters
        ----------
        radar : str
            The radar's id.
        scene : mapping
            A scene in the form that :meth:`scene` gives.

        Returns
        -------
        dict
            The new scene, with its defaults filled in.
        """
        return self._radar("PUT", radar, "scene", body=scene)
