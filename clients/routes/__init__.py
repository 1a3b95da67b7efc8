"""A method for each of the operator's routes, written once for Client and AsyncClient."""

from .base import Answer
from .calibrations import CalibrationRoutes
from .logs import LogRoutes
from .radars import RadarRoutes
from .recordings import RecordingRoutes
from .wizard import WizardRoutes


class Routes(
    RadarRoutes[Answer],
    LogRoutes[Answer],
    CalibrationRoutes[Answer],
    WizardRoutes[Answer],
    RecordingRoutes[Answer],
):
    """All the groups of route methods. A client adds ``_run``, and its streams and senders."""
