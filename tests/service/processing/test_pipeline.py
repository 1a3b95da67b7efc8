import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.calib import Calibration
from sinclair.dsp import Quality
from sinclair.service.core.description import Description
from sinclair.service.core.errors import InputError
from sinclair.service.core.frames import RawBlock
from sinclair.service.core.processing_options import Processing
from sinclair.service.core.provenance import MATRIX_UNITS
from sinclair.service.core.request import ProductRequest
from sinclair.service.core.setup import Setup
from sinclair.service.processing import Chain, Pipeline
from sinclair.service.processing.products.registry import make_product
from tests.models import numbered_frames

from .. import rig

DESCRIPTION = Description.from_table(rig.RADAR)
CHIRP = {
    "kind": "chirp",
    "sample_rate_hz": 2e9,
    "samples_per_pulse": 4096,
    "band_hz": [8e6, 508e6],
    "carrier_hz": 34.8e9,
}


@given(st.integers(1, 7), st.lists(st.tuples(st.integers(1, 12), st.booleans()), max_size=8))
def test_averages_do_not_depend_on_the_blocks_and_never_span_a_gap(average, blocks):
    pipeline = Pipeline(DESCRIPTION, Setup(Processing(average=average)))
    batches, runs, first = [], [[]], 0
    for count, gap in blocks:
        if gap:
            first += 3
            runs.append([])
        runs[-1] += range(first, first + count)
        batches += pipeline.push(
            RawBlock(numbered_frames.frames(first, count), first, np.arange(count))
        )
        first += count
    groups = [run[k : k + average] for run in runs for k in range(0, len(run), average)]

    rows = itertools.chain.from_iterable(
        zip(found.stamps.sequence, found.stamps.flags, found.data, strict=True)
        for batch in batches + pipeline.flush()
        for found in make_product(ProductRequest(), pipeline.chain).feed(batch)
    )
    for group, (sequence, flags, matrices) in zip(groups, rows, strict=True):
        assert (sequence, bool(flags & Quality.INCOMPLETE)) == (group[0], len(group) < average)
        np.testing.assert_allclose(
            matrices[numbered_frames.CELL],
            numbered_frames.level(group).mean() * numbered_frames.TARGET,
            1e-5,
        )


@pytest.mark.parametrize(
    ("fields", "range_law", "units"),
    [
        (None, None, "raw"),
        ({"range_law": "inverse_square"}, None, "m"),
        ({"range_law": "inverse_square"}, "off", "relative"),
        ({"units": "area"}, None, "m/m"),
    ],
)
def test_units_claim_no_more_than_the_calibration_gives(fields, range_law, units):
    calibration = None if fields is None else Calibration.from_dict(rig.calibration(2, **fields))
    chain = Chain(DESCRIPTION, Setup(Processing(range_law=range_law), calibration))
    assert (MATRIX_UNITS[chain.scale], MATRIX_UNITS[chain.uncalibrated.scale]) == (units, "raw")


def test_a_description_survives_its_table():
    table = CHIRP | {"processing": {"average": 8}, "antenna": {"beamwidth_deg": 2}}
    description = Description.from_table(table)
    assert Description.from_table(description.to_table()) == description
    assert description.radar.band_hz == (8e6, 508e6)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sample_rate": 1e9}, r"unknown key sample_rate \(did you mean sample_rate_hz"),
        ({"procesing": {}}, "did you mean processing"),
        ({"processing": {"windw": "hann"}}, "did you mean window"),
        ({"band_hz": [8e6, 1.5e9]}, "Nyquist"),
        ({"kind": "pulse"}, "'chirp', 'fmcw'"),
        ({"kind": "stepped"}, "steps is missing"),
    ],
)
def test_a_wrong_description_names_the_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        Description.from_table(CHIRP | changes)
