"""Presents the radars' status as the Prometheus metrics that ``GET /metrics`` serves.

Nothing is counted here. Each scrape reads every radar's ``RadarStatus``, and the two tables below
say which figure becomes which metric. Each name gets the prefix ``sinclair_`` and a ``radar``
label.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..live.status import RadarStatus

_Reading = Callable[[RadarStatus], float | None]
"""Takes one metric's value from a radar's status. None leaves the radar out of that metric."""

# By the metric's name: its help text, and how to read its value.
_COUNTERS: dict[str, tuple[str, _Reading]] = {
    "frames_received": ("Frames that came from the source.", lambda r: r.counters.received),
    "frames_lost": ("Frames missing from the source's sequence.", lambda r: r.counters.lost),
    "frames_overrun": ("Frames dropped as processing was behind.", lambda r: r.counters.overrun),
    "frames_clipped": ("Frames at the digitiser's limit.", lambda r: r.counters.clipped),
    "frames_bad_time": ("Frames with a wrong time stamp.", lambda r: r.counters.bad_time),
    "frames_damaged": ("Frames that fail their checksums.", lambda r: r.counters.damaged),
    "bursts": ("Bursts of interference.", lambda r: r.counters.interference),
    "faults": ("Errors of the source or of processing.", lambda r: r.counters.faults),
}
_GAUGES: dict[str, tuple[str, _Reading]] = {
    "frame_rate_hz": ("Frames a second.", lambda r: r.frame_rate_hz),
    "clients": ("Open streams.", lambda r: r.clients),
    "source_streaming": ("1 if the source is up.", lambda r: r.source.state == "streaming"),
    "source_silent": ("1 if the source's frames are overdue.", lambda r: _has_alarm(r, "silent")),
    "degraded": ("1 if this radar makes /health degraded.", lambda r: r.degraded),
    "warnings": ("Sentences of doubt on all results.", lambda r: len(r.warnings)),
    "simulated": ("1 if the data are simulated.", lambda r: r.simulated),
    "calibrated": ("1 if a calibration is active.", lambda r: r.calibration_id is not None),
    "calibration_doubtful": ("1 past a threshold.", lambda r: r.health.state == "doubtful"),
    "calibration_age_hours": ("Since the calibration was made.", lambda r: r.health.age_h),
    "reference_drift_db": ("Since the calibration was made.", lambda r: r.health.drift_db),
    "reciprocity_residual_db": ("Of the live scene.", lambda r: r.health.reciprocity_db),
    "recording": ("1 while recording.", lambda r: _recorder_is(r, "recording")),
    "recording_failed": ("1 if an error stopped it.", lambda r: _recorder_is(r, "failed")),
    "recording_dropped": ("Frames that it lacks.", lambda r: getattr(r.recording, "dropped", 0)),
}


def _has_alarm(radar: RadarStatus, kind: str) -> bool:
    return any(alarm.kind == kind for alarm in radar.alarms)


def _recorder_is(radar: RadarStatus, state: str) -> bool:
    return radar.recording is not None and radar.recording.state == state


class RadarCollector(Collector):
    """Builds the radars' metrics at each scrape, on the worker thread that serves the request."""

    def __init__(self, radars: Callable[[], Iterable[RadarStatus]]) -> None:
        self._radars = radars

    def collect(self) -> Iterator[Metric]:
        radars = list(self._radars())
        for kind, table in ((CounterMetricFamily, _COUNTERS), (GaugeMetricFamily, _GAUGES)):
            for name, (meaning, read) in table.items():
                family = kind(f"sinclair_{name}", meaning, labels=["radar"])
                for radar in radars:
                    if (value := read(radar)) is not None:
                        family.add_metric([radar.id], value)
                yield family
        alarms = GaugeMetricFamily("sinclair_alarm", "1 while it stands.", labels=["radar", "kind"])
        for radar in radars:
            for alarm in radar.alarms:
                alarms.add_metric([radar.id, alarm.kind], 1)
        yield alarms
        yield _housekeeping(radars)


def _housekeeping(radars: Iterable[RadarStatus]) -> Metric:
    """Return a gauge of the housekeeping values. One without a fresh reading is left out."""
    family = GaugeMetricFamily(
        "sinclair_housekeeping", "A sensor's reading.", labels=["radar", "name"]
    )
    for radar in radars:
        for name, sensor in radar.housekeeping.items():
            if sensor.value is not None:
                family.add_metric([radar.id, name], sensor.value)
    return family
