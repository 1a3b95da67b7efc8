"""Radars, and files as instruments write them, built from the makers' descriptions."""

import struct

import numpy as np

from sinclair.service.core.description import Description
from sinclair.service.core.file_layout import InputLayout
from sinclair.service.io.opening import detect_format, open_recording, read_file

RATE_HZ = 2e9
PULSE = 64
CHIRP = {
    "kind": "chirp",
    "sample_rate_hz": RATE_HZ,
    "samples_per_pulse": PULSE,
    "band_hz": [1e8, 5e8],
    "carrier_hz": 35e9,
}
FMCW = {
    "kind": "fmcw",
    "sample_rate_hz": 48000,
    "samples_per_sweep": 40,
    "excursion_hz": 3e8,
    "carrier_hz": 2.4e9,
    "channels": ["hh", "vv"],
}


def radar(base, **keys):
    return Description.from_table({**base, **keys})


def codes(*shape, seed=0):
    return np.random.default_rng(seed).integers(-100, 100, shape).astype(np.int8)


def as_record(frames):
    """[frame, transmit, channel, sample] as [channel, sample], pulse after pulse."""
    return np.stack([frames[:, :, channel].ravel() for channel in range(frames.shape[2])])


def read_frames(paths, description):
    with open_recording(paths, description) as recording:
        return np.concatenate([block.samples for block in recording.blocks(size=3)])


def read_waveform(path, **layout):
    layout = InputLayout(**layout)
    return read_file(path, detect_format(path, layout), layout)


def values(waveform):
    return np.stack([c.values(c.read(0, c.samples)) for c in waveform.channels])


def _packed(size, order, fields):
    header = bytearray(size)
    for offset, (code, value) in fields.items():
        struct.pack_into(order + code, header, offset, value)
    return bytes(header)


def trc(segments, gain=0.01, offset=0.5, order="<", times=None, source=0, note=b""):
    """segments[segment, sample], of int8 or int16."""
    size, count = segments.dtype.itemsize, len(segments)
    stamps = b"" if times is None else np.c_[times, 0 * times].astype(order + "f8").tobytes()
    fields = {
        0: ("16s", b"WAVEDESC"),
        16: ("16s", b"LECROY_2_3"),
        32: ("H", size - 1),
        34: ("H", order == "<"),
        36: ("I", 346),
        40: ("I", len(note)),
        48: ("I", len(stamps)),
        60: ("I", segments.nbytes),
        116: ("I", segments.size),
        144: ("I", count),
        156: ("f", gain),
        160: ("f", offset),
        164: ("f", 124 * 256 ** (size - 1)),
        168: ("f", -125 * 256 ** (size - 1)),
        176: ("f", 1 / RATE_HZ),
        196: ("48s", b"V"),
        244: ("48s", b"S"),
        344: ("H", source),
    }
    body = _packed(346, order, fields) + note + stamps
    body += segments.astype(f"{order}i{size}").tobytes()
    return b"#9%09d" % len(body) + body


def wfm(frames, gain=0.01, offset=0.5, order="<", version=3, summary=False):
    """frames[frame, sample], each padded with 16 samples either side, 0.25 s apart."""
    vertical = 166 if version == 1 else 168
    time = vertical + 2 * (160 if version == 3 else 156)
    stamp = time + 2 * (136 if version == 3 else 132) + 24
    padded = np.pad(frames, ((0, 0), (16, 16)), constant_values=77)
    size, count = frames.dtype.itemsize, len(frames)
    fields = {
        0: ("2s", b"\x0f\x0f" if order == "<" else b"\xf0\xf0"),
        2: ("8s", b":WFM#00%d" % version),
        15: ("B", size),
        16: ("I", stamp + 54 * count),
        72: ("I", count - 1),
        114: ("I", 1),
        118: ("I", 1),
        122: ("i", 2),
        142: ("I", 1),
        154: ("H", summary),
        vertical: ("d", gain),
        vertical + 8: ("d", offset),
        vertical + 20: ("20s", b"V"),
        vertical + 72: ("i", {1: 7, 2: 0, 4: 4}[size]),
        time: ("d", 1 / RATE_HZ),
        time + 16: ("I", frames.shape[1]),
        time + 20: ("20s", b"s"),
    }
    ends = np.array([0, 16, 16 + frames.shape[1], padded.shape[1], padded.shape[1]]) * size
    curve = struct.pack(order + "10x5I", *ends)
    stamps = [struct.pack(order + "12xdi", n / 4 % 1, 10**9 + n // 4) for n in range(count)]
    head = _packed(stamp, order, fields) + stamps[0] + curve
    samples = padded.astype(frames.dtype.newbyteorder(order)).tobytes()
    return head + b"".join(stamps[1:]) + curve * (count - 1) + samples + bytes(8)


def keysight(channels, cookie=b"AG10", digital=False):
    """channels[channel, segment, sample], in volts."""
    wide, parts = cookie.endswith(b"03"), []
    runs = [
        (b"%d" % (number + 1), index + (len(segments) > 1), 1, samples.astype("<f4"))
        for number, segments in enumerate(channels)
        for index, samples in enumerate(segments)
    ]
    for label, segment, kind, samples in runs + [(b"POD1", 0, 6, np.ones(9, "u1"))] * digital:
        fields = {
            0: ("I", 140),
            4: ("I", 1),
            8: ("I", 1),
            12: ("I", len(samples)),
            32: ("d", 1 / RATE_HZ),
            48: ("I", 2),
            52: ("I", 1),
            112: ("16s", label),
            128: ("d", 1e-3 * segment),
            136: ("I", segment),
        }
        data = struct.pack(
            "<IHHQ" if wide else "<IHHI", 16 if wide else 12, kind, samples.itemsize, samples.nbytes
        )
        parts.append(_packed(140, "<", fields) + data + samples.tobytes())
    body = b"".join(parts)
    return cookie + struct.pack("<QI" if wide else "<II", len(body), len(parts)) + body


def apres(chirps, stamp="2023-01-05 03:07:50", **fields):
    """One burst of chirps[round, setting, sample], swept at 200 MHz a second."""
    header = {
        "Time stamp": stamp,
        "NSubBursts": len(chirps),
        "Average": 0,
        "N_ADC_SAMPLES": chirps.shape[2],
        "nAttenuators": chirps.shape[1],
        "Attenuator1": "22,30,10,5",
        "AFGain": "-4,-14,6,6",
        "StartFreq": 200_000_000,
        "StopFreq": 200_000_000 + 5000 * chirps.shape[2],
        "FreqStepUp": 5000,
        "TStepUp": "2.50000e-05",
    } | fields
    lines = "".join(f"{key}={value}\r\n" for key, value in header.items())
    return (
        f"\r\n*** Burst Header ***\r\n{lines}\r\n*** End Header ***\r\n".encode() + chirps.tobytes()
    )
