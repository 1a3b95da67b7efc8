import numpy as np
import pytest

from sinclair.service.core.errors import InputError
from sinclair.service.io.opening import open_recording
from sinclair.service.io.tables import table

from ..makers import CHIRP, as_record, codes, radar, read_frames, read_waveform, values

N = 300
VOLTS = codes(2, N) * 0.004
TIME = (np.arange(N) - 100) * 2e-9
BESIDE = ["Record Length,3.000000e+02,", "Sample Interval,2.000000e-09,", "Trigger Point,100,"]
BESIDE += [",,", "Source,CH1,", "Vertical Units,V,", "Vertical Scale,5e-1,"] + [",,"] * N
QUOTED = ['"Record Length",300,"Points"', '"Sample Interval",2e-009,s'] + ['"",,'] * N


def rows(form, **more):
    return "".join(
        form.format(
            n=n, t=t, us=t * 1e6, a=a, b=b, mb=b * 1e3, **{k: v[n] for k, v in more.items()}
        )
        + "\n"
        for n, (t, a, b) in enumerate(zip(TIME, *VOLTS, strict=True))
    )


STYLES = {
    "siglent": (
        "Record Length,Analog:300\nSample Interval,CH2:2.000000E-09\nVertical Units,CH2:V,\n"
        "Vertical Scale,CH2:0.05\nModel Number,SDS1104X-E\nSource,CH2\nSecond,Value\n"
        + rows("{t:.11f},{a:.5f},").replace(",\n", "\n", 1),
        ["CH2"],
    ),
    "rigol index": (
        "X,CH1,CH3,Start,Increment,\nSequence,Volt,Volt,-2.0e-07,2.000000e-09,\n"
        + rows("{n},{a:.6e},{b:.6e},"),
        ["CH1", "CH3"],
    ),
    "rigol without index": (
        "X,CH1,Start,Increment,\nSequence,VOLT,-2.0e-07,2.000000e-09,\n" + rows(",{a:.6e},"),
        ["CH1"],
    ),
    "rigol single precision": (
        ",CH1,CH2\nSecond,Volt,Volt\n" + rows("{f:.7e},{a:.2e},{b:.2e}, ", f=TIME.astype("f4")),
        ["CH1", "CH2"],
    ),
    "rigol settings in the heading": (
        "CH1V,CH2V,t0 =-2.000000e-07, tInc = 2.000000e-09,\n" + rows("{a:+.6E},{b:+.6E},,"),
        ["CH1V", "CH2V"],
    ),
    "rigol units in the heading": (
        "Time(s),CH1(V),CH2(V)\n" + rows("{t:.6e},{a:.6e},{b:.6e}"),
        ["CH1", "CH2"],
    ),
    "tektronix tds": (rows("{s},  {t:.12f},   {a:.5f},", s=BESIDE), ["CH1"]),
    "tektronix side by side": (
        rows("{s},{t:.12f},{a:.5f},,{z},{t:.12f},{b:.5f}", s=BESIDE, z=BESIDE),
        ["CH1", "CH1"],
    ),
    "tektronix dpo7000": (rows("{s},{t:.8e},{a:.8e}", s=QUOTED), ["1"]),
    "tektronix mdo": (
        "Model,MDO3024\nFirmware Version,1.26\n\nWaveform Type,ANALOG,\nSample Interval,2e-09,\n"
        "Record Length,300,\nProbe Attenuation,10,10\nVertical Units,V,V\n,,\nLabel,,\n"
        "TIME,CH1,CH2\n" + rows("{t:.4e},{a:g},{b:g}"),
        ["CH1", "CH2"],
    ),
    "lecroy": (
        "LECROYWR625Zi\x05\xcb,61392,Waveform\nSegments,1,SegmentSize,300\n"
        "Segment,TrigTime,TimeSinceSegment1\n#1,07-Mar-2007 07:39:21,0      \nTime,Ampl\n"
        + rows("{t:.7e},{a:g}"),
        ["Ampl"],
    ),
    "lecroy spaces": (
        "LECROYWR104 52137 Waveform\nSegments 1 SegmentSize 300\nSegment TrigTime Since\n"
        "#1 03-Apr-2017 14:53:22 0\nTime Ampl\n" + rows("{t:.7e} {a:g}"),
        ["Ampl"],
    ),
    "picoscope": (
        "Time,Channel A,Channel B\n(us),(V),(mV)\n\n" + rows("{us:.8f},{a:.8f},{mb:.8f}"),
        ["Channel A", "Channel B"],
    ),
    "picoscope german": (
        "Zeit;Kanal A;Kanal B\n(µs);(V);(mV)\n\n"
        + rows("{us:.8f};{a:.8f};{mb:.3f}").replace(".", ","),
        ["Kanal A", "Kanal B"],
    ),
    "yokogawa": (
        '"Header Size",9\n"Model Name","DLM2000"\n"TraceName","CH1","CH3"\n"BlockSize",300,300\n'
        '"VUnit","V","V"\n"SampleRate",500000000.0,500000000.0\n"HResolution",2.0E-09,2.0E-09\n'
        '"HOffset",-2.0E-07,-2.0E-07\n\n' + rows(",{a:.3E},{b:.3E}"),
        ["CH1", "CH3"],
    ),
    "rohde rtb": ("in s,C1 in V,C2 in V\n" + rows("{t:.5E},{a:.5E},{b:.5E}"), ["C1", "C2"]),
    "infiniivision": ("x-axis,1\nsecond,Volt\n" + rows("{t:+.5E},{a:+.5E}"), ["1"]),
    "infiniium": (
        "Revision:,0\nType:,interpolation\nPoints:,300\nXDispRange:,6E-7\nXInc:,2.0E-09\n"
        "XOrg:,-2E-07\nYInc:,1.2E-5\nMin Bandwidth:,0\nData:,\n" + rows(",{a:.5E}"),
        ["1"],
    ),
    "infiniium values": ("Points:300\nXInc:2e-09\nData:\n" + rows("{a:.5E}"), ["1"]),
    "digilent": (
        "#Digilent WaveForms Oscilloscope Acquisition\n#Sample rate: 5e+08Hz\n#Samples: 300\n"
        "#Channel 1: Range: 500 mV/div Offset: -1 V\n\nTime (s),Channel 1 (V),Channel 2 (V)\n"
        + rows("{t:g},{a:g},{b:g}"),
        ["Channel 1", "Channel 2"],
    ),
    "owon": (
        "Channel:,CH1\nProbe attenuation:,10X\nTime interval:,2.000nS\n\nindex,CH2_Voltage(mV)\n"
        + rows("{n},{m:.2f}", m=VOLTS[0] * 1e3),
        ["CH2_Voltage"],
    ),
    "rigol ds1000e": (
        "Time,X(CH1),X(CH2)\nSecond,Volt,Volt\n" + rows("{t:.5e},{a:g},{b:g}"),
        ["CH1", "CH2"],
    ),
    "hantek": ("#timebase=2000(ps)\n,#voltbase=500000(uV)\n" + rows("{t:.2E},{a:g}"), ["1"]),
    "settings to the right": (
        rows("{a:g},{b:g}{s}", s=[",,Model,X", ",,Sample Interval,2e-9"] + [""] * N),
        ["1", "2"],
    ),
    "unit in the settings": (
        "Horizontal Units,us\nSample Interval,0.002\nTIME,CH1\n" + rows("{us:.4f},{a:g}"),
        ["CH1"],
    ),
    "rate in groups": ("Sample Rate: 500,000,000 Hz\nA\tB\n" + rows("{a:g}\t{b:g}"), ["A", "B"]),
    "rate in words": ("Sample Rate: 500 MSa/s\nA\tB\n" + rows("{a:g}\t{b:g}"), ["A", "B"]),
    "index and time": ("nr,time,ch1,ch2\n" + rows("{n},{t:g},{a:g},{b:g}"), ["ch1", "ch2"]),
    "pandas": (",time_s,h,v\n" + rows("{n},{t},{a},{b}"), ["h", "v"]),
    "savetxt": ("# t h v\n" + rows("{t:.18e} {a:.18e} {b:.18e}"), ["h", "v"]),
    "bare pairs": (rows("{t:.6e}, {a:g}"), ["1"]),
    "nanoseconds": ("Time [ns],h\n" + rows("{w},{a:g}", w=range(0, 600, 2)), ["h"]),
    "quoted commas": (
        '"Time","h"\n' + rows('"{t:.3e}";"{a:.3f}"').replace(".", ",").replace(";", ","),
        ["h"],
    ),
    "one column of commas": ("dt = 2,0e-9\nh\n" + rows("{a:.3f}").replace(".", ","), ["h"]),
}


def saved(tmp_path, text, encoding="utf-8", name="scope.csv"):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return tmp_path / name


@pytest.mark.parametrize("style", STYLES)
def test_every_makers_style(tmp_path, style):
    text, names = STYLES[style]
    waveform = read_waveform(saved(tmp_path, text.replace("\n", "\r\n"), "cp1252"))
    assert [channel.name for channel in waveform.channels] == names
    assert waveform.sample_rate_hz == 5e8
    assert waveform.warnings == ()
    np.testing.assert_allclose(values(waveform), VOLTS[: len(names)], atol=1e-9)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r", "\r\n"])
def test_encodings_and_line_ends_across_chunks(tmp_path, monkeypatch, encoding, ending):
    monkeypatch.setattr(table, "CHUNK_BYTES", 1021)
    text = "Messung Nr. 3 ± 1;;\n\n" + STYLES["picoscope german"][0] + ";;\n\n"
    waveform = read_waveform(saved(tmp_path, text.replace("\n", ending), encoding))
    assert waveform.sample_rate_hz == 5e8
    np.testing.assert_allclose(values(waveform), VOLTS, atol=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        rows("{a:g},{b:g}"),
        "Sample,h,v\n" + rows("{n},{a:g},{b:g}"),
        "Time,h,v\n" + rows("{n},{a:g},{b:g}"),
        "Time,h,v\n(ticks),(V),(V)\n" + rows("{t},{a:g},{b:g}"),
        "Time (ticks),h,v\n" + rows("{t},{a:g},{b:g}"),
    ],
)
def test_a_missing_rate_is_not_guessed(tmp_path, text):
    waveform = read_waveform(saved(tmp_path, text))
    assert waveform.sample_rate_hz is None
    np.testing.assert_allclose(values(waveform), VOLTS)


def test_a_rising_signal_is_not_taken_for_time(tmp_path):
    step = 1 - np.exp(-np.arange(N) / 80)
    waveform = read_waveform(saved(tmp_path, rows("{s:.4f},{a:g}", s=step)))
    assert waveform.sample_rate_hz is None
    np.testing.assert_allclose(values(waveform)[0], step, atol=1e-4)


@pytest.mark.parametrize(
    ("rate", "start", "form"),
    [
        (2e9, 0, "%.3e"),  # stamps repeat towards the end
        (2.5e9, 1e-3, "%.6e"),
        (3e9, -1e-6, "%.9f"),
        (1.25e9, 0, "%.10f"),
        (204.8e3, 0, "%.6f"),
        (66.728395e6, 0, "%.8e"),
    ],
)
def test_rounded_stamps(tmp_path, rate, start, form):
    time = start + np.arange(6000) / rate
    np.savetxt(tmp_path / "a.csv", np.c_[time, codes(6000)], [form, "%d"], ",", header="Time,h")
    waveform = read_waveform(tmp_path / "a.csv")
    assert waveform.sample_rate_hz == pytest.approx(rate, rel=1e-7)
    with pytest.raises(InputError):
        waveform.check_rate(rate * 1.01, "radar.toml")


@pytest.mark.parametrize(
    "style", ["digilent", "rigol index", "bare pairs", "nanoseconds", "tektronix tds"]
)
@pytest.mark.parametrize("lost", [1, 7])
def test_lost_rows_are_refused_by_line(tmp_path, style, lost):
    lines = STYLES[style][0].splitlines(keepends=True)
    del lines[150 : 150 + lost]
    with pytest.raises(InputError, match=r"scope\.csv, line 151: .* not evenly spaced"):
        read_waveform(saved(tmp_path, "".join(lines)))


@pytest.mark.parametrize("line", [2, 3, 150, 301])
@pytest.mark.parametrize(
    ("row", "cause"),
    [("0,0.1,oops", "'oops' is not a number"), ("0,0.1", "2 cells"), ("0,0,1,0,2", "5 cells")],
)
def test_a_damaged_row_is_named(tmp_path, line, row, cause):
    lines = STYLES["rigol units in the heading"][0].splitlines(keepends=True)
    lines[line - 1] = row + "\n"
    with pytest.raises(InputError, match=f"line {line}: {cause}"):
        read_waveform(saved(tmp_path, "".join(lines)))


@pytest.mark.parametrize("line", [1, 150])
@pytest.mark.parametrize("cell", ["#DIV/0!", "about 0.5"])
def test_a_spoilt_first_cell_is_no_comment_or_heading(tmp_path, line, cell):
    lines = rows("{a:g},{b:g}").splitlines(keepends=True)
    lines[line - 1] = f"{cell},0.25\n"
    with pytest.raises(InputError, match=f"line {line}: '{cell}' is not a number"):
        read_waveform(saved(tmp_path, "".join(lines)))


def test_a_cut_file_says_how_to_keep_the_rest(tmp_path):
    path = saved(tmp_path, STYLES["rigol units in the heading"][0][:-18])
    with pytest.raises(InputError, match=r"truncated: line 301.*drop_partial_frame"):
        read_waveform(path)
    np.testing.assert_allclose(values(read_waveform(path, drop_partial_frame=True)), VOLTS[:, :-1])


def test_an_ambiguous_comma_is_asked_about(tmp_path):
    path = saved(tmp_path, "3,25\n1,5\n7,75\n2,5\n")
    with pytest.raises(InputError, match="one number or two"):
        read_waveform(path)
    assert values(read_waveform(path, decimal=",")).tolist() == [[3.25, 1.5, 7.75, 2.5]]
    assert values(read_waveform(path, decimal=".")).tolist() == [[3, 1, 7, 2], [25, 5, 75, 5]]


def test_empty_cells_are_not_numbers_and_keep_their_place(tmp_path):
    text = "x-axis,1,2\nsecond,Volt,Volt\n-202e-9,,\n" + rows("{t:g},{a:g},{b:g}")
    found = values(read_waveform(saved(tmp_path, text)))
    assert np.isnan(found[:, 0]).all()
    np.testing.assert_allclose(found[:, 1:], VOLTS)


def test_a_thinned_export_follows_its_time_column(tmp_path):
    waveform = read_waveform(saved(tmp_path, "Sample Rate,1e9\nTime,h\n" + rows("{t:g},{a:g}")))
    assert waveform.sample_rate_hz == 5e8
    assert "1e+09" in waveform.warnings[0]


def test_rohde_settings_file_gives_the_rate_and_limits(tmp_path):
    samples = saved(tmp_path, rows("{a:g}"), name="shot.Wfm.csv")
    settings = "SignalResolution:2e-009:\nBaseYStart:-0.35:\nBaseYStop:0.35:\nSource:Ch3:\n"
    for path in (saved(tmp_path, settings, name="shot.csv"), samples):
        waveform = read_waveform(path)
        (channel,) = waveform.channels
        assert (waveform.sample_rate_hz, channel.name, len(waveform.paths)) == (5e8, "Ch3", 2)
        assert (channel.clipped(channel.read(0, N)) == (np.abs(VOLTS[0]) > 0.35)).all()


@pytest.mark.parametrize("stated", [True, False])
def test_segments_down_the_rows(tmp_path, stated):
    head = "LECROY,1,Waveform\nSegments,3,SegmentSize,100\nSegment,TrigTime,TimeSinceSegment1\n"
    head += "".join(f"#{n + 1},07-Mar-2007 07:39:21,{n * 0.5}\n" for n in range(3))
    body = "Time,Ampl\n" + rows("{s:g},{a:g}", s=np.tile(TIME[:100], 3))
    waveform = read_waveform(saved(tmp_path, head * stated + body))
    assert (waveform.segments, waveform.sample_rate_hz) == (3, 5e8)
    np.testing.assert_allclose(values(waveform), VOLTS[:1])
    if stated:
        assert waveform.segment_time_s.tolist() == [0, 0.5, 1]


def test_segments_across_the_columns(tmp_path):
    head = ",Channel 1,Channel 1\nPoints:,300,300\nXInc:,2e-9,2e-9\nTime Since Seg 1::,0,0.25\n"
    text = head + "Time Tags (Channel 1),Channel 1,Time Tags (Channel 1),Channel 1\n"
    waveform = read_waveform(saved(tmp_path, text + rows("{t:g},{a:g},{t:g},{b:g}")))
    assert (waveform.segment_time_s.tolist(), waveform.sample_rate_hz) == ([0, 0.25], 5e8)
    np.testing.assert_allclose(values(waveform), VOLTS.reshape(1, -1))


def channel_files(tmp_path, frames, names):
    time = np.arange(frames[:, :, 0].size) / 2e9
    for name, samples in zip(names, as_record(frames), strict=True):
        np.savetxt(tmp_path / name, np.c_[time, samples], "%.6g", ",", header="TIME,Ampl")
    return sorted(tmp_path.glob("*.csv"))


@pytest.mark.parametrize("names", ["C1.csv C2.csv C3.csv", "run_h.csv run_v.csv run_ref.csv"])
def test_a_file_for_each_channel_by_order_or_by_name(tmp_path, names):
    frames = codes(4, 2, 3, 64)
    paths = channel_files(tmp_path, frames, names.split())
    assert np.array_equal(read_frames(paths, radar(CHIRP)), frames)


def test_files_that_do_not_fit_the_radar(tmp_path):
    paths = channel_files(tmp_path, codes(4, 2, 3, 64), ["a.csv", "b.csv", "c.csv"])
    with pytest.raises(
        InputError, match=r"2e\+09 Hz, but radar.toml has sample_rate_hz = 2.5e\+09"
    ):
        open_recording(paths, radar(CHIRP, sample_rate_hz=2.5e9))
    with pytest.raises(InputError, match=r"has 2 channel.*needs 3 \(h, v, ref\)"):
        open_recording(paths[:2], radar(CHIRP))
    with pytest.raises(InputError, match="no channel 'ch9'; it has a:Ampl"):
        open_recording(paths, radar(CHIRP, input={"channels": ["a", "b", "ch9"]}))
    with pytest.raises(InputError, match="named twice"):
        open_recording([*paths[:2], paths[0]], radar(CHIRP))
    paths[2].write_text("".join(paths[2].read_text().splitlines(keepends=True)[:-9]))
    with pytest.raises(InputError, match=r"differ in length.*c:Ampl has 503"):
        open_recording(paths, radar(CHIRP))


@pytest.mark.parametrize("mark", ["inf", "∞", "-Infinity", "9.9E+37"])
def test_an_over_range_mark_flags_its_frame_as_clipped(tmp_path, mark):
    cells = as_record(codes(4, 2, 3, 64)).T.astype("U12")
    cells[2 * 128 + 70, 1] = mark
    path = saved(tmp_path, "\n".join(map(",".join, cells)))
    block = open_recording(path, radar(CHIRP)).read(0, 4)
    assert block.flags.tolist() == [0, 0, 1, 0]
    assert np.abs(block.samples).max() <= 100
