"""The client's methods for the wizard: the guided calibration of a live radar.

The routes call the wizard the ``procedure``. The order is ``start_procedure``, ``capture_target``
for each step, ``solve_procedure``, ``verify_procedure`` and ``activate_procedure``. Each answer
says what comes next. docs/api.md has a whole example.
"""

from __future__ import annotations

from typing import Any

from .base import Answer, RoutesBase, without_none


class WizardRoutes(RoutesBase[Answer]):
    """The steps of a guided calibration."""

    def methods(self, radar: str) -> Answer:
        """List the calibration methods that suit a radar.

        Parameters
        ----------
        radar : str
            The radar's id.

        Returns
        -------
        list of dict
            Each method's ``name``, ``title``, ``summary`` and ``steps``, and whether it is
            ``recommended``.
        """
        return self._radar("GET", radar, "methods")

    def start_procedure(self, radar: str, method: str, **options: Any) -> Answer:
        """Begin a guided calibration.

        Parameters
        ----------
        radar : str
            The radar's id.
        method : str
            A method's name, from :meth:`methods`.
        **options
            ``name`` names the calibration. ``range_m`` is the stand's range, ``test_range_m`` the
            test target's, and ``range_tolerance_m`` their 95 % tolerance. ``targets`` maps the
            names of steps to your own targets. ``tolerance`` has the keys of a campaign file's
            ``[tolerance]``.
            ``reference_range_m`` adds a step for a fixed reference reflector.

        Returns
        -------
        dict
            The wizard's new status, as :meth:`procedure` gives it.
        """
        return self._radar("POST", radar, "procedure", body={"method": method, **options})

    def procedure(self, radar: str) -> Answer:
        """Get how far a guided calibration has come.

        Parameters
        ----------
        radar : str
            The radar's id.

        Returns
        -------
        dict
            The ``stage``, the ``next_step`` and the operator's ``instruction``, with all the
            ``steps``. Later stages add the ``calibration`` and its ``verification``.
        """
        return self._radar("GET", radar, "procedure")

    def place_target(self, radar: str, step: str) -> Answer:
        """Put a step's target before a simulated radar, as an operator would in the field.

        Parameters
        ----------
        radar : str
            The radar's id.
        step : str
            The step's name, such as the status's ``next_step``.

        Returns
        -------
        dict
            The wizard's new status, as :meth:`procedure` gives it.
        """
        return self._radar("POST", radar, "procedure", "steps", step, "place")

    def capture_target(self, radar: str, step: str, frames: int | None = None) -> Answer:
        """Measure a step's target from the live frames. Call it again to redo the step.

        Parameters
        ----------
        radar : str
            The radar's id.
        step : str
            The step's name, such as the status's ``next_step``.
        frames : int, optional
            How many frames to capture. The default is the step's own number.

        Returns
        -------
        dict
            The wizard's new status, as :meth:`procedure` gives it.
        """
        body = without_none(frames=frames)
        return self._radar("POST", radar, "procedure", "steps", step, "capture", body=body)

    def solve_procedure(self, radar: str) -> Answer:
        """Solve for the distortion, and store it as a calibration that is not yet active.

        Parameters
        ----------
        radar : str
            The radar's id.

        Returns
        -------
        dict
            The wizard's new status, as :meth:`procedure` gives it.
        """
        return self._radar("POST", radar, "procedure", "solve")

    def verify_procedure(self, radar: str, frames: int | None = None) -> Answer:
        """Capture the test target, and judge the solution on it.

        Parameters
        ----------
        radar : str
            The radar's id.
        frames : int, optional
            How many frames to capture. The default is the step's own number.

        Returns
        -------
        dict
            The wizard's new status, in which ``["verification"]["passed"]`` is the verdict.
        """
        return self._radar("POST", radar, "procedure", "verify", body=without_none(frames=frames))

    def activate_procedure(
        self, radar: str, revision: int | None = None, force: bool = False
    ) -> Answer:
        """Activate the solution, which ends the guided calibration.

        Parameters
        ----------
        radar : str
            The radar's id.
        revision : int, optional
            The ``revision`` that :meth:`activation` last gave. The service refuses with 409 if
            anyone has made a change since. By default the change is made whatever is active.
        force : bool
            True activates a solution even if it failed its verification.

        Returns
        -------
        dict
            The wizard's new status, as :meth:`procedure` gives it.
        """
        return self._revise("POST", radar, "procedure", "activate", revision=revision, force=force)

    def abandon_procedure(self, radar: str) -> Answer:
        """Drop a guided calibration's captures. A calibration that was solved stays stored.

        Parameters
        ----------
        radar : str
            The radar's id.

        Returns
        -------
        None
            The service answers with no content.
        """
        return self._radar("DELETE", radar, "procedure")
