"""The client's methods that store, compare and activate a radar's calibrations.

Each calls one route of the service. A stored calibration never changes. Which one is active does,
and each such change has a revision number, so that two operators cannot undo each other unawares.
``wizard.py`` has the methods that make a new calibration.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..connection import route
from .base import Answer, RoutesBase


class CalibrationRoutes(RoutesBase[Answer]):
    """Stored calibrations, and their activation."""

    def calibrations(self, radar: str) -> Answer:
        """List the calibrations that are stored for a radar.

        Parameters
        ----------
        radar : str
            The radar's id.

        Returns
        -------
        list of dict
            Each calibration's ``id``, ``name``, ``method``, ``created`` and ``simulated``, newest
            first.
        """
        return self._radar("GET", radar, "calibrations")

    def calibration(self, radar: str, calibration_id: str) -> Answer:
        """Get what a calibration found, and how far it can be trusted.

        Parameters
        ----------
        radar : str
            The radar's id.
        calibration_id : str
            The stored calibration's id.

        Returns
        -------
        dict
            Its entry in :meth:`calibrations`, with its ``summary``, ``report``, ``warnings``,
            ``notes``, ``tests`` and ``uncertainty``.
        """
        return self._radar("GET", radar, "calibrations", calibration_id)

    def compare(self, radar: str, calibration_id: str, other_id: str) -> Answer:
        """Find how calibrated matrices would change on going from one calibration to another.

        Parameters
        ----------
        radar : str
            The radar's id.
        calibration_id, other_id : str
            The ids of the calibration to go from, and of the one to go to.

        Returns
        -------
        dict
            The change of the ``elements`` and the ``leakage_db`` against ``frequency_hz``, with
            ``worst_gain_db``, ``worst_phase_deg`` and ``worst_leakage_db``.
        """
        return self._radar("GET", radar, "calibrations", calibration_id, "compare", other_id)

    def import_calibration(self, radar: str, file: str | Path | Mapping[str, Any]) -> Answer:
        """Store a calibration in the service, without activating it.

        Parameters
        ----------
        radar : str
            The radar's id.
        file : path or mapping
            A calibration's JSON file, or the file's content.

        Returns
        -------
        dict
            The new entry in :meth:`calibrations`, with its ``id``.
        """
        body = json.dumps(file).encode() if isinstance(file, Mapping) else Path(file).read_bytes()
        return self._radar("POST", radar, "calibrations", body=body)

    def export_calibration(self, radar: str, calibration_id: str, file: str | Path) -> Answer:
        """Save a stored calibration as a file, for ``sinclair process`` or another service.

        Parameters
        ----------
        radar : str
            The radar's id.
        calibration_id : str
            The stored calibration's id.
        file : path
            The file to write. It appears whole or not at all.

        Returns
        -------
        pathlib.Path
            The file that was written.
        """
        path = route("radars", radar, "calibrations", calibration_id, "file")
        return self._run(self._transport.download(path, Path(file)))

    def activation(self, radar: str) -> Answer:
        """Get which calibration is active.

        Parameters
        ----------
        radar : str
            The radar's id.

        Returns
        -------
        dict
            The ``calibration_id``, which is None if the radar is uncalibrated, and the ``revision``
            that a change may quote. ``time`` and ``actor`` say when and by whom.
        """
        return self._radar("GET", radar, "activation")

    def activations(self, radar: str) -> Answer:
        """List the latest activations and roll-backs.

        Parameters
        ----------
        radar : str
            The radar's id.

        Returns
        -------
        list of dict
            Up to 100 entries like that of :meth:`activation`, newest first.
        """
        return self._radar("GET", radar, "activation", "history")

    def activate(
        self, radar: str, calibration_id: str | None, revision: int | None = None
    ) -> Answer:
        """Switch a radar to a stored calibration, between two frames.

        Parameters
        ----------
        radar : str
            The radar's id.
        calibration_id : str or None
            The stored calibration's id, or None to run uncalibrated.
        revision : int, optional
            The ``revision`` that :meth:`activation` last gave. The service refuses with 409 if
            anyone has made a change since. By default the change is made whatever is active.

        Returns
        -------
        dict
            The new :meth:`activation`, and ``from_sequence``: the first frame that it applies to.
        """
        return self._revise(
            "PUT", radar, "activation", calibration_id=calibration_id, revision=revision
        )

    def roll_back(self, radar: str, revision: int | None = None) -> Answer:
        """Undo the last activation. Each further call goes one activation further back.

        Parameters
        ----------
        radar : str
            The radar's id.
        revision : int, optional
            The ``revision`` that :meth:`activation` last gave. The service refuses with 409 if
            anyone has made a change since. By default the change is made whatever is active.

        Returns
        -------
        dict
            The new :meth:`activation`, and ``from_sequence``: the first frame that it applies to.
        """
        return self._revise("POST", radar, "activation", "rollback", revision=revision)
