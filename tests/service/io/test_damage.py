"""Whatever becomes of a file, it reads or is refused with its name: no other error, no warning."""

import contextlib
import io
import itertools
import json

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
from hypothesis import given
from hypothesis import strategies as st

from sinclair.service.core.errors import InputError
from sinclair.service.core.file_layout import InputLayout
from sinclair.service.core.support.text import read_json, read_toml
from sinclair.service.io.inspection import inspect_file
from sinclair.service.io.tables.quantities import parse_number
from sinclair.service.io.tables.table import read_table

from .makers import apres, codes, keysight, trc, wfm
from .readers.test_scope_csv import STYLES
from .readers.test_touchstone import TWO_PORT
from .test_text import TOML

pytestmark = pytest.mark.filterwarnings("error")


def written(save):
    save(buffer := io.BytesIO())
    return buffer.getvalue()


def start_of(style):
    return "".join(STYLES[style][0].splitlines(keepends=True)[:16]).encode()


FILES = {
    "a.trc": trc(codes(3, 20), times=np.arange(3.0)),
    "a.wfm": wfm(codes(2, 20)),
    "a.bin": keysight(codes(2, 2, 5)),
    "a.npy": written(lambda file: np.save(file, codes(2, 2, 3, 8))),
    "a.wav": written(lambda file: scipy.io.wavfile.write(file, 8000, codes(9, 2).astype("i2"))),
    "a.s2p": TWO_PORT.encode(),
    "a.DAT": apres(codes(2, 1, 16).astype("<u2")) * 2,
    "d.csv": b"freq[Hz];db:S21;ang:S21;S11\n1e9;-3;10;1+2i\n2e9;-4;20;3-1i\n3e9;-5;30;0+1i\n",
    "a.csv": start_of("siglent"),
    "b.csv": start_of("tektronix tds"),
    "c.csv": start_of("picoscope german"),
}
PIECES = st.binary(max_size=4) | st.sampled_from(
    [*(bytes([c]) for c in b',;.\n\t "#[-e09'), b"\xff\xff\xff\x7f", bytes(4), b"nan", b"1e999"]
)
EDITS = st.lists(st.tuples(st.integers(0, 1000), PIECES, st.booleans()), max_size=6)


def damaged(data, edits, keep):
    data = bytearray(data)
    for place, piece, overwrite in edits:
        place %= len(data) + 1
        data[place : place + len(piece) * overwrite] = piece
    return bytes(data[:keep])


def reads_or_refuses(read, path, data):
    path.write_bytes(data)
    try:
        read(path)
    except InputError as error:
        assert path.name in str(error)


def inspect(path):
    json.dumps(inspect_file(path, InputLayout()), allow_nan=False)


@pytest.mark.parametrize("name", FILES)
@given(edits=EDITS, keep=st.none() | st.integers(0, 1000))
def test_damaged_recordings(tmp_path, name, edits, keep):
    reads_or_refuses(inspect, tmp_path / name, damaged(FILES[name], edits, keep))


@given(keep=st.integers(0, 250))
def test_a_cut_matlab_file(tmp_path, keep):
    data = written(lambda file: scipy.io.savemat(file, {"raw": codes(2, 40)}))
    (tmp_path / "a.mat").write_bytes(data[:keep])
    with pytest.raises(InputError, match=r"a\.mat"):
        inspect(tmp_path / "a.mat")


@pytest.mark.parametrize("compressed", [False, True])
def test_any_damaged_byte_of_a_matlab_file(tmp_path, compressed):
    """Unchecked, some of these end the process inside SciPy."""
    variables = {"run": {"raw": codes(8), "fs": 1e3}}
    data = written(lambda file: scipy.io.savemat(file, variables, do_compression=compressed))
    for place, value in itertools.product(range(128, len(data)), (8, 200)):
        edits = [(place, bytes([value]), True)]
        reads_or_refuses(inspect, tmp_path / "a.mat", damaged(data, edits, None))


@pytest.mark.parametrize("value", ["1" * 5000, '"a\\u0000"'])
def test_values_that_python_cannot_take(tmp_path, value):
    (tmp_path / "a.toml").write_text(f"key = {value}")
    with pytest.raises(InputError, match=r"a\.toml.* holds a (number with thousands|NUL)"):
        read_toml(tmp_path / "a.toml")


@given(edits=EDITS, keep=st.none() | st.integers(0, 200))
def test_damaged_settings(tmp_path, edits, keep):
    reads_or_refuses(read_toml, tmp_path / "a.toml", damaged(TOML.encode(), edits, keep))
    reads_or_refuses(read_json, tmp_path / "a.json", damaged(b'{"a": [1.5, {}]}', edits, keep))


@given(st.lists(PIECES, max_size=40).map(b"".join))
def test_noise_as_a_table(tmp_path, data):
    reads_or_refuses(inspect, tmp_path / "a.csv", data)
    with contextlib.suppress(ValueError):
        assert isinstance(parse_number(data.decode("latin-1")), float | None)


@given(
    rows=st.lists(st.tuples(*[st.floats(-1e6, 1e6)] * 3), min_size=1, max_size=8),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    form=st.sampled_from(["{:.4f}", "{:+.6E}", '"{:.2f}"']),
    title=st.sampled_from(["", "Run 7\n", "Gain: 3\nMode: 2\n\n"]),
    trailing=st.booleans(),
)
def test_any_dialect_gives_the_numbers_back(tmp_path, rows, marks, form, title, trailing):
    cells = [[form.format(value) for value in row] for row in rows]
    lines = [marks[0].join(row).replace(".", marks[1]) for row in [["a", "b", "c"], *cells]]
    (tmp_path / "a.csv").write_text(title + "".join(f"{x}{marks[0] * trailing}\n" for x in lines))
    table = read_table(tmp_path / "a.csv")
    assert table.names == ("a", "b", "c")
    assert table.values.tolist() == [[float(cell.strip('"')) for cell in row] for row in cells]
