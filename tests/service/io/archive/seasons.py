"""Archives made without a service, from frames whose values and times the test chooses."""

import dataclasses
from datetime import UTC, datetime

import numpy as np

from sinclair.dsp.diagnostics import Diagnostic
from sinclair.service.core.processing_options import Processing
from sinclair.service.core.setup import Setup
from sinclair.service.io.archive import layout
from sinclair.service.io.archive.config import Series
from sinclair.service.io.archive.row_builder import RowBuilder, TimestampRepair
from sinclair.service.io.archive.writer import SeriesWriter
from sinclair.service.processing import Pipeline
from tests.service.processing.making import ANALYSER, CELL_M, PERFECT, sweeps

START = datetime(2024, 1, 1, tzinfo=UTC)
START_S = int(START.timestamp())
DAY_S = 86400
TARGET = np.array([[1, 0.5j], [0.25, -2]])
NEAR = {"start_m": 18.5 * CELL_M, "stop_m": 21.5 * CELL_M}


def frames(seconds, levels=1, sequence=0):
    """One at each of these times after the start, with the target that many times as strong."""
    seconds = np.asarray(seconds)
    block = sweeps(
        np.broadcast_to(levels, seconds.shape)[:, None, None] * TARGET, sequence=sequence
    )
    return dataclasses.replace(block, time_ns=START_S * 10**9 + np.round(seconds * 1e9).astype(int))


def make_rows(blocks, calibration=PERFECT, description=ANALYSER, processing=None, **series):
    maker = RowBuilder("a", Series(**{"product": "power", "every_s": 60} | series))
    pipeline = Pipeline(description, Setup(Processing(**processing or {}), calibration))
    batches, dater = [b for block in blocks for b in pipeline.push(block)], TimestampRepair()
    rows = [row for batch in batches for row in maker.feed(dater.dated(batch))]
    assert not maker.refusal
    return [_without_drift_warning(row) for row in rows + maker.flush()]


def _without_drift_warning(row):
    """TARGET's hv and vh differ so that a mix-up shows, which rightly draws this warning."""
    warnings = tuple(one for one in row.result.warnings if one.code != "channel_drift")
    return row._replace(result=dataclasses.replace(row.result, warnings=warnings))


def keep(folder, rows):
    writer = SeriesWriter(folder)
    for row in rows:
        writer.append(row)
    return folder


def at_time(row, time_ns):
    stamps = dataclasses.replace(row.result.stamps, time_ns=np.array([time_ns]))
    return row._replace(result=dataclasses.replace(row.result, stamps=stamps))


def with_warnings(row, *sentences):
    warnings = tuple(Diagnostic("made_up", sentence) for sentence in sentences)
    return row._replace(result=dataclasses.replace(row.result, warnings=warnings))


def fill(folder, row, seconds, values):
    """Days of rows like this one, quickly: each file's first is written as any other is."""
    product = row.result.product
    days = np.flatnonzero(np.diff(seconds // DAY_S)) + 1
    for times, data in zip(np.split(seconds, days), np.split(values, days), strict=True):
        first = at_time(row, (START_S + int(times[0])) * 10**9)
        date = datetime.fromtimestamp(first.time_ns // 10**9, UTC)
        path = keep(folder, [first]) / f"{folder.name}-{date:%Y%m%dT%H%M%S}Z.nc"
        record = np.frombuffer(layout.record(first), layout.record_type(row.head))
        records = np.repeat(record, len(times))
        records["time"], records[product] = START_S + times, data
        with path.open("r+b") as file:
            file.seek(-record.nbytes, 2)
            file.write(records.tobytes())
            file.seek(layout.COUNT_AT)
            file.write(len(times).to_bytes(4))
    return folder
