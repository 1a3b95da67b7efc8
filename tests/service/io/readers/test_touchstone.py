import numpy as np
import pytest

from sinclair.dsp import SteppedProcessor
from sinclair.service.core.errors import InputError
from sinclair.service.io.opening import open_recording
from sinclair.service.io.readers.touchstone import read_touchstone

from ..makers import radar, read_frames

GHZ = np.linspace(9, 10, 51)
STEPPED = {"kind": "stepped", "band_hz": [9e9, 10e9], "steps": 51}
TARGET = np.array([[0.5, 0.1j], [-0.02, 0.3 - 0.2j]])
TWO_PORT = "! made here\n# MHz S RI R 50\n100 1.5 2 3 4 5 6 7 8\n200.5 0 1 0 1 0 1 0 1\n"


def four_ports(path, scale=1.0):
    """Ports 2 and 1 send h and v; ports 3 and 4 receive them. The target is in cell 10."""
    lines = ["# GHz S MA R 50"]
    for step, frequency in enumerate(GHZ):
        network = np.full((4, 4), 0.9, complex)
        network[np.ix_([2, 3], [1, 0])] = scale * TARGET * np.exp(-2j * np.pi * step * 10 / 51)
        rows = [" ".join(f"{abs(s)} {np.angle(s, deg=True)}" for s in row) for row in network]
        lines.append(f"{frequency} " + "\n".join(rows))
    path.write_text("\n".join(lines))
    return path


def test_ports_become_polarizations_and_files_frames(tmp_path):
    ports = {"transmit_ports": {"h": 2, "v": 1}, "receive_ports": {"h": 3, "v": 4}}
    described = radar(STEPPED, input=ports)
    paths = [four_ports(tmp_path / "a.s4p"), four_ports(tmp_path / "b.S4P", 2)]
    matrices = SteppedProcessor(described.radar).profiles(read_frames(paths, described)).matrices
    np.testing.assert_allclose(matrices[:, 10], [TARGET, 2 * TARGET], atol=1e-5)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "transmit_ports = "),
        ({"input": {"transmit_ports": {"h": 1, "v": 5}}}, "no port 5"),
        ({"input": {"transmit_ports": {"h": 1, "v": 1}}}, "the same port"),
        ({"steps": 50, "input": {"transmit_ports": {"h": 1, "v": 2}}}, "51 frequencies from 9e"),
    ],
)
def test_a_description_that_does_not_fit(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        open_recording(four_ports(tmp_path / "a.s4p"), radar(STEPPED, **keys))


@pytest.mark.parametrize(
    "text",
    [
        TWO_PORT,
        "My antenna\n\n" + TWO_PORT.lower().replace("\n", "\r\n"),
        TWO_PORT.replace(".", ","),
        TWO_PORT.replace(".", ",").replace(" ", ";"),
        TWO_PORT.replace("MHz S RI R 50", "RI R 75 S MHZ"),
        TWO_PORT + "! noise\n100 0.7 0.6 69 0.4\n",
        "[Version] 2.0\n# MHz S RI\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n"
        "[Number of Frequencies] 2\n[Reference] 50\n75\n[Network Data]\n"
        "100 1.5 2 5 6 3 4 7 8\n200.5 0 1 0 1 0 1 0 1\n[End]\n",
    ],
)
def test_two_ports_however_they_are_written(tmp_path, text):
    (tmp_path / "a.s2p").write_bytes(text.encode("utf-16"))
    frequency_hz, network = read_touchstone(tmp_path / "a.s2p")
    assert frequency_hz.tolist() == [100e6, 200.5e6]
    assert network[0].tolist() == [[1.5 + 2j, 5 + 6j], [3 + 4j, 7 + 8j]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TWO_PORT[:-5], "truncated"),
        (TWO_PORT.replace(" 4 ", " four "), "line 3: expected numbers"),
        (TWO_PORT.replace(" 4 ", " "), "line 3: .* 9 numbers"),
        (TWO_PORT.replace(" S ", " Z "), "line 2: expected S-parameters"),
        ("[Version] 2.0\n[Number of Ports] 2\n[Reference] 50", "no frequencies"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, text, cause):
    (tmp_path / "a.s2p").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_touchstone(tmp_path / "a.s2p")
