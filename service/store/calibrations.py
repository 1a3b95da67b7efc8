"""One radar's calibrations, which never change, and the history of which was active."""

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
    """A line of the list of calibrations."""

    id: str
    name: str
    method: str
    created: datetime | None
    units: str
    band_hz: tuple[float, float] | None
    simulated: bool
    stored: datetime
    stored_by: str


class CalibrationDetail(CalibrationEntry):
    """What a calibration found, and how far it can be trusted."""

    summary: str
    report: dict[str, Any] | None = Field(description="Parameters, errors and residuals.")
    warnings: tuple[str, ...] = ()
    warning_codes: tuple[str, ...] = Field((), description="The stable code of each warning.")
    notes: tuple[str, ...] = Field((), description="What its tests did not check.")
    tests: tuple[dict[str, Any], ...] = ()
    uncertainty: dict[str, Any] | None = Field(None, description="Its budget, at 95 %.")


class Activation(Schema):
    """Which calibration is active. Send the revision back to change it."""

    calibration_id: str | None = Field(None, description="Null: the radar is uncalibrated.")
    revision: int = Field(0, description="Rises by one at each change.")
    undo_to: int = Field(0, description="The revision that a roll-back restores.")
    time: datetime | None = None
    actor: str | None = None
    action: Literal["activate", "rollback"] | None = None


class Calibrations:
    def __init__(
        self, database: Database, radar: str, on_damage: Callable[[str], object] = str
    ) -> None:
        self._on_damage = on_damage
        self._database = database
        self._radar = radar

    def add(self, calibration: Calibration, actor: str) -> CalibrationEntry:
        """Store a calibration. Its id is a digest, so storing it again changes nothing."""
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
                if self._parse(entry.id) is None:  # a sound copy mends a damaged one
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
        """Newest first."""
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
        """The calibration's file, as it was stored."""
        self.get(calibration_id)
        return self._column("document", calibration_id)

    def get(self, calibration_id: str) -> Calibration:
        if (calibration := self._parse(calibration_id)) is None:
            self._on_damage(_DAMAGED.format(calibration_id))
            raise ConflictError(_DAMAGED.format(calibration_id))
        return calibration

    def damaged(self) -> Iterator[str]:
        """A sentence for each stored calibration that is not what its id says."""
        for row in self._database.rows("SELECT id FROM calibrations WHERE radar = ?", self._radar):
            if self._parse(row[0]) is None:
                yield _DAMAGED.format(row[0])

    def _parse(self, calibration_id: str) -> Calibration | None:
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
        """The newest ``limit`` activations with a revision below ``before``, newest first."""
        rows = self._database.rows(
            "SELECT calibration_id, revision, undo_to, time, actor, action FROM activations "
            "WHERE radar = ? AND (? IS NULL OR revision < ?) ORDER BY revision DESC LIMIT ?",
            *(self._radar, before, before, limit),
        )
        return [Activation(**dict(row)) for row in rows]

    def current(self, revision: int | None = None) -> Activation:
        """The activation in force, which must be at ``revision`` if that is given."""
        current = next(iter(self.history(1)), Activation())
        if revision is not None and revision != current.revision:
            changed = f", set by {current.actor}" if current.actor else ""
            raise ConflictError(
                f"the active calibration is at revision {current.revision}{changed}, not "
                f"{revision}: look at it, then send that revision if you still want the change"
            )
        return current

    def before(self, current: Activation) -> Activation:
        """What a roll-back from ``current`` restores."""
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
        """Record the step after ``current``: a roll-back if it ``restored`` an earlier one."""
        action = "activate" if restored is None else "rollback"
        # Roll-backs unwind a stack, so a second one goes further back and does not toggle.
        undo_to = current.revision if restored is None else restored.undo_to
        with self._database.transaction():
            self.current(current.revision)
            self._database.rows(
                "INSERT INTO activations VALUES (?, ?, ?, ?, ?, ?, ?)",
                *(self._radar, current.revision + 1, calibration_id, undo_to, now(), actor, action),
            )
            self._database.audit(
                actor, self._radar, action, id=calibration_id, replaced=current.calibration_id
            )
            return self.current()
