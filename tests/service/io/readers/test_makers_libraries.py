"""The makers' own libraries as the reference. They load a whole file, so they do not read ours."""

import numpy as np
import pytest
import tm_data_types as tek
from RigolWFM import agilent, lecroy, mso5000
from RigolWFM import tek as rigol_tek

from ..makers import codes, keysight, read_waveform, trc, values, wfm


@pytest.mark.parametrize("dtype", ["i1", "i2", "i4", "f4"])
def test_what_tektronix_writes(tmp_path, dtype):
    written = tek.AnalogWaveform()
    written.y_axis_values = codes(100).astype(dtype)
    written.y_axis_spacing, written.y_axis_offset, written.x_axis_spacing = 0.004, 0.1, 4e-9
    tek.write_file(path := str(tmp_path / "a.wfm"), written)
    ours = read_waveform(tmp_path / "a.wfm")
    assert (ours.sample_rate_hz, ours.warnings) == (2.5e8, ())
    np.testing.assert_allclose(values(ours)[0], codes(100) * 0.004 + 0.1, atol=1e-6)
    np.testing.assert_allclose(
        values(ours)[0], tek.read_file(path).normalized_vertical_values, atol=1e-6
    )


@pytest.mark.parametrize(
    ("library", "data"),
    [
        (rigol_tek, wfm(codes(1, 100))),
        (rigol_tek, wfm(codes(1, 100).astype("i2"), order=">", version=2)),
        (lecroy, trc(codes(1, 100))),
        (lecroy, trc(codes(1, 100).astype("i2"), order=">")),
        (agilent, keysight(codes(2, 1, 100))),
    ],
)
def test_our_makers_write_what_others_read(tmp_path, library, data):
    (tmp_path / "a").write_bytes(data)
    assert_same(library, tmp_path / "a")


@pytest.mark.parametrize(
    ("library", "name"),
    [
        (mso5000, "cases/files/MSO5000-A.bin"),
        (rigol_tek, "cases/files/int8.wfm"),
        (rigol_tek, "cases/files/iq_waveform.wfm"),
        (rigol_tek, "data/instruments/analog_waveform.wfm"),
        (lecroy, "data/instruments/pulse.trc"),
        (agilent, "data/instruments/agilent_1.bin"),
    ],
)
def test_real_files(real_data, real_cases, library, name):
    root, _, rest = name.partition("/")
    assert_same(library, (real_data if root == "data" else real_cases) / rest)


def assert_same(library, path):
    header = library.from_file(str(path)).header
    theirs = [channel for channel in header.channel_data if channel is not None]
    ours = values(read_waveform(path))
    ours = np.concatenate([ours.real, ours.imag]) if np.iscomplexobj(ours) else ours
    np.testing.assert_allclose(ours, theirs, atol=1e-6)
