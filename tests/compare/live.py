"""A recording sent to a real service, and what its streams and its archive make of it."""

import contextlib

import numpy as np

from sinclair.clients import Client
from sinclair.service import open_dataset
from tests.service.running import Service

START_NS = 1_700_000_000 * 10**9
FRAMES_A_MESSAGE = 8
INCIDENCES_DEG = (55, 60, 65)
# These depend on when a client joined, and on how many frames each message happened to hold.
PER_MESSAGE = ("run", "sequence", "frames", "time_ns", "time_offsets_ns", "flags", "shape")


def requests(spans_m, pointed):
    target, scene = ({"start_m": start_m, "stop_m": stop_m} for start_m, stop_m in spans_m)
    if pointed:
        return {"sigma0_incidence": {}, "rcs_angle": target}
    averaged = scene | {"looks": 16}
    return {
        "matrices": scene,
        "point": target,
        "rcs": target,
        "covariance": averaged,
        "weather": averaged,
    }


def run_live(radar, table, period_s, spans_m, scratch):
    """``{product: (fields, arrays)}`` of each stream, and ``{product: dataset}`` of each series.

    The stepped radar is sent twice: the second time with the pointings of a programme.
    """
    samples = np.load(radar / "faulty.npy")
    time_ns = START_NS + np.rint(np.arange(len(samples)) * period_s * 1e9).astype(np.int64)
    kinds = {"still": False, "pointed": True} if radar.name == "stepped" else {"still": False}
    radars = [configure(name, radar, table, spans_m, pointed) for name, pointed in kinds.items()]
    streams = {}
    with Service(scratch, {"radars": radars}) as service, Client(service.url) as client:
        for name, pointed in kinds.items():
            wanted = requests(spans_m, pointed)
            streams |= send_and_receive(client, name, wanted, samples, time_ns, pointed)
    folders = sorted(path for path in scratch.glob("data/archive/*/*") if path.is_dir())
    return streams, {folder.name: open_dataset(folder).load() for folder in folders}


def configure(name, radar, table, spans_m, pointed):
    series = [
        {"product": product, "every_s": 1.0, **options}
        for product, options in requests(spans_m, pointed).items()
    ]
    programme = {"programme": {"incidence_deg": INCIDENCES_DEG, "frames": 32}} if pointed else {}
    return {
        "id": name,
        "radar": table | programme,
        "source": {"kind": "ingest"},
        "calibration": str(radar / "calibration.json"),
        "archive": series,
    }


def send_and_receive(client, radar, wanted, samples, time_ns, pointed):
    elevation_deg = np.repeat(INCIDENCES_DEG, len(samples) // len(INCIDENCES_DEG)) - 90
    pointing_rad = np.radians(np.stack([0 * elevation_deg, elevation_deg], axis=1))
    with contextlib.ExitStack() as stack:
        streams = {
            product: stack.enter_context(client.stream(radar, product, mode="lossless", **options))
            for product, options in wanted.items()
        }
        with client.sender(radar) as sender:
            for start in range(0, len(samples), FRAMES_A_MESSAGE):
                part = slice(start, start + FRAMES_A_MESSAGE)
                pointing = pointing_rad[part] if pointed else None
                sender.send(samples[part], time_ns=time_ns[part], pointing_rad=pointing)
        return {product: receive(stream, len(samples)) for product, stream in streams.items()}


def receive(stream, frames):
    messages = [stream.receive(120)]
    while messages[-1].sequence + messages[-1].frames < frames:
        messages.append(stream.receive(120))
    header = {key: value for key, value in messages[0].header.items() if key not in PER_MESSAGE}
    header["warnings"] = sorted({text for one in messages for text in one.header["warnings"]})
    header.pop("warning_codes", None)
    arrays = {
        name: np.concatenate([getattr(message, name) for message in messages])
        for name in ("data", "flags", "time_ns")
    }
    for name in header.pop("extras", {}):
        rows = [row for one in messages for row in one.header["extras"][name]["values"]]
        arrays[name] = np.array(rows, float)
    return header, arrays
