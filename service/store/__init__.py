"""What must outlive the process, in one SQLite file in the data folder."""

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
