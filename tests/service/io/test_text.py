import numpy as np
import pytest

from sinclair.calib import Calibration, Distortion
from sinclair.service.core.description import load_description
from sinclair.service.core.errors import InputError
from sinclair.service.core.support.atomic import atomic_output
from sinclair.service.core.support.text import read_json, read_text, read_toml
from sinclair.service.io.calibration_file import load_calibration, save_calibration
from sinclair.service.io.tables.table import read_table

TOML = """# für 2 µs
kind = "fmcw"
sample_rate_hz = 625e3
samples_per_sweep = 1250
excursion_hz = 6e9
carrier_hz = 15e9
range_offset_m = 2.37
channels = ["hh", "vv"]
[binary]
dtype = "<i2"
iq = true
"""


def saved(tmp_path, text, encoding="utf-8"):
    (tmp_path / "file").write_bytes(text.encode(encoding))
    return tmp_path / "file"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TOML, "utf-8-sig"),
        (TOML, "utf-16"),
        (TOML, "utf-16-le"),
        (TOML, "cp1252"),
        (TOML.replace("\n", "\r\n"), "cp850"),
        (TOML.upper(), "utf-8"),
        ("The roof radar, May 2026\n\n" + TOML, "utf-8"),
        (TOML.replace("2.37", "2,37;"), "utf-8"),
        (TOML.replace('"fmcw"', "“fmcw”").replace(" = 6e9", "\xa0= 6e9"), "utf-8"),
    ],
)
def test_a_radar_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    clean = load_description(saved(tmp_path, TOML))
    assert clean.radar.range_offset_m == 2.37
    assert load_description(saved(tmp_path, text, encoding)) == clean


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TOML.replace("1250", "1,250"), "line 4: the comma could mark decimals or thousands"),
        (TOML.replace('"fmcw"', "fmcw"), "line 2: text needs quotes"),
        ("range_offset_m 2.37\n" + TOML, "line 1: "),
        ("Kind = 'chirp'\n" + TOML, "kind is given twice"),
        ('path = "C:\\Users\\me"', "single quotes"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("a = 1\n\x01\x02", "line 2: this is binary data"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_toml(saved(tmp_path, text))


def test_paths_and_names_keep_their_case(tmp_path):
    assert read_toml(saved(tmp_path, 'Path = "Data/Run1.npy"')) == {"path": "Data/Run1.npy"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{\n"a": 1,5}', "line 2.*decimals take a point"),
        ('{"a": 1, "a": 2}', "twice"),
        ("", "empty"),
    ],
)
def test_bad_json_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_json(saved(tmp_path, text))


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(1 << 32)
    with pytest.raises(InputError, match="over 256 MiB"):
        read_text(tmp_path / "huge")


def test_a_calibration_survives_an_editor(tmp_path):
    calibration = Calibration(Distortion([[1, 0.1j], [0.02, 0.9]], np.eye(2)), name="Süd")
    save_calibration(calibration, tmp_path / "file")
    text = (tmp_path / "file").read_text("utf-8").replace('"receive"', '"Receive"')
    edited = saved(tmp_path, "My calibration\r\n" + text.replace("\n", "\r\n"), "utf-16")
    assert load_calibration(edited).id == calibration.id


def test_a_spreadsheets_table(tmp_path):
    text = 'Range 3;;\n;;\nTarget;Freq (GHz);HH [dB]\nsphere;34,5;−1,25\n\n"a;b";1.035,5;\n'
    table = read_table(saved(tmp_path, text))
    assert (table.names, table.units) == (("Freq", "HH"), ("GHz", "dB"))
    assert (table.words, table.lines.tolist()) == ({"Target": ["sphere", "a;b"]}, [4, 6])
    np.testing.assert_equal(table.values, [[34.5, -1.25], [1035.5, np.nan]])


@pytest.mark.parametrize("folder", [False, True])
def test_an_output_appears_whole_or_not_at_all(tmp_path, folder):
    def write(text, fail):
        with atomic_output(tmp_path / "out") as path:
            if folder:
                path.mkdir()
            (path / "part" if folder else path).write_text(text)
            if fail:
                raise KeyboardInterrupt

    write("first", False)
    write("second", False)
    with pytest.raises(KeyboardInterrupt):
        write("third", True)
    assert [path.read_text() for path in tmp_path.rglob("*") if path.is_file()] == ["second"]


def test_an_output_replaces_neither_an_input_nor_a_folder_of_other_files(tmp_path):
    (tmp_path / "data").mkdir()
    source = saved(tmp_path / "data", "precious")
    (tmp_path / "link").symlink_to(source)
    for name in ("data/../data/file", "link", "data"):
        with pytest.raises(InputError, match="replace the input"):
            atomic_output(tmp_path / name, [source]).__enter__()
    with pytest.raises(InputError, match="would be lost"), atomic_output(tmp_path / "data") as path:
        path.mkdir()
    assert source.read_text() == "precious"
