"""One radar's stored calibrations, and the history of which of them was active.

The radar's controller stores and activates calibrations through :class:`Calibrations`, and the HTTP
routes return the models here. A calibration's id is a digest of its content, so a stored one never
changes, and damage shows as a mismatch with its id.

Each change of the active calibration appends an :class:`Activation` with the next revision number.
A client sends the revision that it last saw, so two operators cannot overwrite each other's change
unawares. This is optimistic locking.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any, Literal

from pydantic import Field

from ...calib import Calibration, CalibrationInputError
from ..core.errors import ConflictError, NotFoundError
from ..core.schema import Schema
from .database import Database, now

_DAMAGED = "the stored calibration {} no longer matches its id: import its file again to mend it"


class CalibrationEntry(Schema):
    """The short description of a stored calibration, as the list of calibrations gives it."""

    id: str = Field(description="The calibration's id, which is a digest of its content.")
    name: str = Field(description="The name that its maker gave it. It may be empty.")
    method: str = Field(description="The method by which the calibration was made.")
    created: datetime | None = Field(
        description="When the calibration was made. It is null if its file does not say."
    )
    units: str = Field(
        description="The scale of the calibrated matrices: target (per target, in metres), area "
        "(per unit area), or relative (the channels are balanced, but the scale is not absolute)."
    )
    band_hz: tuple[float, float] | None = Field(
        description="The lowest and the highest frequency at which the calibration may be used, "
        "in Hz. It is null if there is no limit."
    )
    simulated: bool = Field(description="Whether the calibration comes from simulated data.")
    stored: datetime = Field(description="When the service stored the calibration.")
    stored_by: str = Field(description="Who stored the calibration, as the audit log names them.")


class CalibrationDetail(CalibrationEntry):
    """What a stored calibration found, and how far it can be trusted."""

    summary: str = Field(description="The calibration's results, as text for a person to read.")
    report: dict[str, Any] | None = Field(
        description="The solver's parameters, errors and residuals. It is null if there are none."
    )
    warnings: tuple[str, ...] = Field(
        (), description="Sentences that cast doubt on the calibration."
    )
    warning_codes: tuple[str, ...] = Field(
        (), description="The stable code of each warning, in the same order."
    )
    notes: tuple[str, ...] = Field(
        (), description="Sentences that cast no doubt, such as what the tests did not check."
    )
    tests: tuple[dict[str, Any], ...] = Field(
        (), description="How well each test target agreed with its theoretical matrix."
    )
    uncertainty: dict[str, Any] | None = Field(
        None, description="The uncertainty budget, at 95 % confidence, if the calibration has one."
    )


class Activation(Schema):
    """Which calibration is active. To change that, send this revision with the request."""

    calibration_id: str | None = Field(
        None, description="The active calibration's id. It is null if the radar is uncalibrated."
    )
    revision: int = Field(
        0, description="A number that starts at 0, and rises by one at each change."
    )
    undo_to: int = Field(0, description="The revision that a roll-back would restore.")
    time: datetime | None = Field(
        None, description="When the change was made. It is null at revision 0."
    )
    actor: str | None = Field(None, description="Who made the change, as the audit log names them.")
    action: Literal["activate", "rollback"] | None = Field(
        None, description="Whether the change was an activation or a roll-back."
    )


class Calibrations:
    """The calibrations and the activations of the radar whose id is ``radar``.

    ``on_damage`` is called with a message when a damaged calibration is asked for. An id that is
    not stored raises ``NotFoundError``. An ``actor`` is the name to put in the audit log.
    """

    def __init__(
        self, database: Database, radar: str, on_damage: Callable[[str], object] = lambda _: None
    ) -> None:
        self._on_damage = on_damage
        self._database = database
        self._radar = radar

    def add(self, calibration: Calibration, actor: str) -> CalibrationEntry:
        """Store a calibration. Storing it again does nothing, unless it repairs a damaged copy."""
        entry = CalibrationEntry(
            id=calibration.id,
            name=calibration.name,
            method=calibration.method,
            created=calibration.created,
            units=calibration.units,
            band_hz=calibration.band_hz,
            simulated=calibration.simulated,
            stored=datetime.now(UTC),
            stored_by=actor,
        )
        document = calibration.to_json()
        with self._database.transaction():
            with contextlib.suppress(NotFoundError):
                if self._parse(entry.id) is None:
                    # REPLACE deletes the damaged row without firing the append-only trigger.
                    self._database.rows(
                        "REPLACE INTO calibrations VALUES (?, ?, ?, ?)",
                        *(self._radar, entry.id, entry.model_dump_json(), document),
                    )
                    self._database.audit(actor, self._radar, "mend_calibration", id=entry.id)
            if self._database.rows(
                "INSERT OR IGNORE INTO calibrations VALUES (?, ?, ?, ?) RETURNING id",
                *(self._radar, entry.id, entry.model_dump_json(), document),
            ):
                self._database.audit(actor, self._radar, "store_calibration", id=entry.id)
        return self.entry(entry.id)

    def entries(self) -> list[CalibrationEntry]:
        """Return the short description of every stored calibration, newest first."""
        rows = self._database.rows(
            "SELECT entry FROM calibrations WHERE radar = ? ORDER BY rowid DESC", self._radar
        )
        return [CalibrationEntry.model_validate_json(row["entry"]) for row in rows]

    def entry(self, calibration_id: str) -> CalibrationEntry:
        return CalibrationEntry.model_validate_json(self._column("entry", calibration_id))

    def detail(self, calibration_id: str) -> CalibrationDetail:
        calibration = self.get(calibration_id)
        return CalibrationDetail(
            **self.entry(calibration_id).model_dump(),
            summary=calibration.summary(),
            report=calibration.report,
            warnings=calibration.warnings,
            warning_codes=calibration.warning_codes,
            notes=calibration.notes,
            tests=calibration.tests,
            uncertainty=calibration.uncertainty,
        )

    def document(self, calibration_id: str) -> str:
        """Return a calibration's JSON file, as it was stored."""
        self.get(calibration_id)  # refuses a damaged one
        return self._column("document", calibration_id)

    def get(self, calibration_id: str) -> Calibration:
        """Return a stored calibration, or raise ``ConflictError`` if it is damaged."""
        if (calibration := self._parse(calibration_id)) is None:
            self._on_damage(_DAMAGED.format(calibration_id))
            raise ConflictError(_DAMAGED.format(calibration_id))
        return calibration

    def damaged(self) -> Iterator[str]:
        """Yield a message for each stored calibration that does not match its id."""
        for row in self._database.rows("SELECT id FROM calibrations WHERE radar = ?", self._radar):
            if self._parse(row[0]) is None:
                yield _DAMAGED.format(row[0])

    def _parse(self, calibration_id: str) -> Calibration | None:
        """Return a stored calibration, or None if it is damaged."""
        document = self._column("document", calibration_id)
        try:
            calibration = Calibration.from_json(document)
        except CalibrationInputError:
            return None
        return calibration if calibration.id == calibration_id else None

    def _column(self, column: Literal["entry", "document"], calibration_id: str) -> str:
        rows = self._database.rows(
            f"SELECT {column} FROM calibrations WHERE radar = ? AND id = ?",
            *(self._radar, calibration_id),
        )
        if not rows:
            raise NotFoundError(f"radar {self._radar} has no calibration {calibration_id!r:.40}")
        return str(rows[0][0])

    def history(self, limit: int, before: int | None = None) -> list[Activation]:
        """Return up to ``limit`` activations with a revision under ``before``, newest first."""
        rows = self._database.rows(
            "SELECT calibration_id, revision, undo_to, time, actor, action FROM activations "
            "WHERE radar = ? AND (? IS NULL OR revision < ?) ORDER BY revision DESC LIMIT ?",
            *(self._radar, before, before, limit),
        )
        return [Activation(**dict(row)) for row in rows]

    def current(self, revision: int | None = None) -> Activation:
        """Return the activation in force. If it is not at ``revision``, raise ``ConflictError``."""
        current = next(iter(self.history(1)), Activation())
        if revision is not None and revision != current.revision:
            changed = f", set by {current.actor}" if current.actor else ""
            raise ConflictError(
                f"the active calibration is at revision {current.revision}{changed}, not "
                f"{revision}: look at it, then send that revision if you still want the change"
            )
        return current

    def before(self, current: Activation) -> Activation:
        """Return the activation that a roll-back from ``current`` restores."""
        if current.revision == 0 or (current.undo_to == 0 and current.calibration_id is None):
            raise ConflictError("there is no earlier calibration to roll back to")
        return next(iter(self.history(1, before=current.undo_to + 1)), Activation())

    def append(
        self,
        current: Activation,
        calibration_id: str | None,
        actor: str,
        restored: Activation | None = None,
    ) -> Activation:
        """Record the activation that follows ``current``, and return it.

        For a roll-back, ``restored`` is what :meth:`before` gave. ``ConflictError`` is raised if
        ``current`` has been superseded meanwhile.
        """
        action = "activate" if restored is None else "rollback"
        # Roll-backs unwind a stack, so a second one goes further back and does not toggle.
        undo_to = current.revision if restored is None else restored.undo_to
        with self._database.transaction():
            self.current(current.revision)  # checks the revision under the write lock
            self._database.rows(
                "INSERT INTO activations VALUES (?, ?, ?, ?, ?, ?, ?)",
                *(self._radar, current.revision + 1, calibration_id, undo_to, now(), actor, action),
            )
            self._database.audit(
                actor, self._radar, action, id=calibration_id, replaced=current.calibration_id
            )
            return self.current()
