"""What the service must keep across a restart, in one SQLite file in its data folder.

``database.py`` opens the file and keeps the audit log. The other modules each wrap some of its
tables: the calibrations, each radar's settings, and the access tokens.
"""

from .calibrations import Activation, CalibrationDetail, CalibrationEntry, Calibrations
from .database import AuditEntry, Database
from .state import RadarState
from .tokens import Principal, Role, Tokens

__all__ = [
    "Activation",
    "AuditEntry",
    "CalibrationDetail",
    "CalibrationEntry",
    "Calibrations",
    "Database",
    "Principal",
    "RadarState",
    "Role",
    "Tokens",
]
