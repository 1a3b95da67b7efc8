import numpy as np
import pytest
import skrf

from sinclair.service.core.errors import InputError
from sinclair.service.io.opening import open_recording

from ..makers import radar, read_frames

HZ = np.linspace(9e9, 10e9, 21)
S21 = 0.3 * np.exp(-0.9j * np.arange(21))
S11 = 0.8 * np.exp(0.5j * np.arange(21))
ONE = {"kind": "stepped", "band_hz": [9e9, 10e9], "steps": 21, "transmit": ["h"], "channels": ["h"]}
PORTS = {"transmit_ports": {"h": 1}, "receive_ports": {"h": 2}}
FORMS = {
    "ri": lambda s: [s.real, s.imag],
    "db": lambda s: [20 * np.log10(abs(s)), np.angle(s, deg=True)],
    "ma": lambda s: [abs(s), np.angle(s, deg=True)],
    "rad": lambda s: [abs(s), np.angle(s)],
    "cell": lambda s: [f"{s.real}{s.imag:+}i"],
}


def saved(tmp_path, heading, form, unit=1, traces=(S11, S21), end="", repeats=1):
    rows = [
        [frequency / unit, *(cell for trace in traces for cell in FORMS[form](trace[n]))]
        for n, frequency in enumerate(HZ)
    ]
    body = "".join((";" if ";" in heading else ",").join(map(str, row)) + "\n" for row in rows)
    (tmp_path / "a.csv").write_text(f"{heading}\n{body * repeats}{end}")
    return tmp_path / "a.csv"


@pytest.mark.parametrize(
    ("heading", "form", "unit"),
    [
        ("freq[Hz];re:Trc1_S11;im:Trc1_S11;re:Trc2_S21;im:Trc2_S21;", "ri", 1),
        ("# Version 1.00\nfreq[Hz];mag:Trc1_S11;ang:Trc1_S11;mag:Trc2_S21;ang:Trc2_S21", "ma", 1),
        ("!CSV A.01.01\nBEGIN CH1_DATA\nFreq(Hz),S11(DB),S11(DEG),S21(DB),S21(DEG)", "db", 1),
        ("Frequency (GHz),S11 Real,S11 Imag,S21 Real,S21 Imag", "ri", 1e9),
        ("freq_MHz,s11_mag,s11_phase_rad,s21_mag,s21_phase_rad", "rad", 1e6),
        ("Frequency,dBS11,angS11,dBS21,angS21", "db", 1),
        ("f (Hz),S11,S21", "cell", 1),
        ("freq_GHz,S11,S11,S21,S21\n(-),(dB),(deg),(dB),(deg)", "db", 1e9),
        ("FreqMHz,MagS11,PhaseS11,MagS21,PhaseS21", "ma", 1e6),
        ("FrequencyHz,s11re,s11im,S21Real,S21Imag", "ri", 1),
        ("Freq,S11_r,S11_i,S21_r,S21_i", "ri", 1),
        ("Freq,S11 I,S11 Q,S21 I,S21 Q", "ri", 1),
        ("Frequency (Hz),S11 (dB),Phase (deg),S21 (dB),Phase (deg)", "db", 1),
        ("freq[Hz];Trc1_S11[dB];Trc2_S11[deg];Trc3_S21[dB];Trc4_S21[deg]", "db", 1),
        ("! DATA Freq,S11 Real,S11 Imag,S21 Real,S21 Imag\n! FREQ UNIT MHz\nBEGIN", "ri", 1e6),
    ],
)
def test_each_makers_headings(tmp_path, heading, form, unit):
    path = saved(tmp_path, heading, form, unit, end="END\n" * ("BEGIN" in heading))
    for layout in (PORTS, {"channels": ["S21"]}, {"channels": [2]}):
        recording = open_recording(path, radar(ONE, input=layout))
        np.testing.assert_allclose(recording.read(0, 1).samples.ravel(), S21, atol=1e-6)
        assert recording.warnings == ()
    with pytest.raises(InputError, match="band_hz and steps"):
        open_recording(path, radar(ONE, band_hz=[9e9, 9.5e9], input=PORTS))
    with pytest.raises(InputError, match="transmit_ports"):
        open_recording(path, radar(ONE))


def test_what_scikit_rf_writes(tmp_path):
    s = np.random.default_rng(0).normal(size=(21, 2, 2, 2)) @ [1, 1j]
    network = skrf.Network(frequency=skrf.Frequency.from_f(HZ, unit="Hz"), s=s, name="a")
    both = radar(
        ONE, transmit=["h", "v"], channels=["h", "v"], input={"transmit_ports": {"h": 1, "v": 2}}
    )
    for form in ("db", "ma", "ri"):
        network.write_spreadsheet(str(tmp_path / "a.csv"), file_type="csv", form=form)
        np.testing.assert_allclose(read_frames(tmp_path / "a.csv", both)[0], s.T, atol=1e-5)


@pytest.mark.parametrize("heading", ["", "Frequency, Formatted Data, Formatted Data"])
def test_unlabelled_columns_are_asked_about(tmp_path, heading):
    path = saved(tmp_path, heading, "db", traces=[S21])
    with pytest.raises(InputError, match='pairs = "ri"'):
        open_recording(path, radar(ONE, input={"channels": [1]}))
    frames = read_frames(path, radar(ONE, input={"pairs": "db"}))
    np.testing.assert_allclose(frames.ravel(), S21, atol=1e-6)


def test_columns_chosen_as_i_and_q_are_checked_against_the_band(tmp_path):
    for heading, chosen in [("", [3, 4]), ("freq[Hz];re:A;im:A;re:B;im:B", ["re:B", "im:B"])]:
        path, layout = saved(tmp_path, heading, "ri"), {"iq": True, "channels": chosen}
        np.testing.assert_allclose(
            read_frames(path, radar(ONE, input=layout)).ravel(), S21, atol=1e-6
        )
        with pytest.raises(InputError, match="band_hz and steps"):
            open_recording(path, radar(ONE, band_hz=[9e9, 9.5e9], input=layout))


def test_repeated_sweeps_are_frames_and_elements_go_by_name(tmp_path):
    path = saved(tmp_path, "Freq (Hz),vh_re,vh_im,hh_re,hh_im", "ri", repeats=3)
    frames = read_frames(path, radar(ONE, channels=["h", "v"]))
    np.testing.assert_allclose(frames, [[[S21, S11]]] * 3, atol=1e-6)


def test_magnitudes_alone_are_refused(tmp_path):
    with pytest.raises(InputError, match="lack the phase"):
        open_recording(saved(tmp_path, "Freq(Hz),S11(DB),S21(DB)", "ri", traces=[S21]), radar(ONE))


def test_anritsus_numbered_columns(tmp_path):
    heading = "!PARAMETER:,S11,,,S21\nPNT,FREQ1.GHZ,LOGMAG1,PHASE1.DEG,FREQ2.GHZ,REAL2,IMAG2"
    table = np.c_[1:22, HZ / 1e9, *FORMS["db"](S11), HZ / 1e9, *FORMS["ri"](S21)]
    np.savetxt(path := tmp_path / "a.csv", table, "%.10g", ",", header=heading, comments="")
    recording = open_recording(path, radar(ONE, input=PORTS))
    np.testing.assert_allclose(recording.read(0, 1).samples.ravel(), S21, atol=1e-6)
    assert recording.warnings == ()


@pytest.mark.parametrize("parts", [["s_db", "s_deg"], ["s_re", "s_im"], ["s"]])
def test_a_network_saved_through_pandas(tmp_path, parts):
    s = np.array([[S11, 0.1 * S11], [S21, 0.5 * S21]]).transpose(2, 0, 1)
    skrf.Network(f=HZ, s=s, f_unit="Hz").to_dataframe(parts).to_csv(tmp_path / "a.csv")
    frames = read_frames(tmp_path / "a.csv", radar(ONE, input=PORTS))
    np.testing.assert_allclose(frames.ravel(), S21, atol=1e-6)


@pytest.mark.parametrize("gap", [", ", ",\t"])
def test_padded_commas_and_rounded_frequencies(tmp_path, gap):
    table, path = (
        np.c_[np.linspace(9e9, 9.2345e9, 21).round(-6), S21.real, S21.imag],
        tmp_path / "a",
    )
    np.savetxt(path, table, "%.10g", gap, header=gap.join(["Stimulus(Hz)", "Real", "Imag"]))
    frames = read_frames(path, radar(ONE, band_hz=[9e9, 9.2345e9]))
    np.testing.assert_allclose(frames.ravel(), S21, atol=1e-6)
    with pytest.raises(InputError, match="band_hz and steps"):
        read_frames(path, radar(ONE, band_hz=[9e9, 9.24e9]))


def test_a_column_of_zeros_is_not_advised_as_the_phase(tmp_path):
    path = saved(tmp_path, "Frequency,Formatted Data,Formatted Data", "db", traces=[abs(S21)])
    with pytest.raises(InputError, match="lack the phase"):
        read_frames(path, radar(ONE))
