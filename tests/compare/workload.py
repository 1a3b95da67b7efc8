"""What each version is asked to do: ``python -m tests.compare.workload INPUTS OUTPUTS [WORD ...]``.

Every case leaves ``NAME.json`` with its fields and ``NAME.npz`` with its arrays. Only the public
interface is used, so that any commit can run this file.
"""

import contextlib
import functools
import io
import json
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
from tqdm import tqdm

from sinclair.service import InputError, load_calibration, load_description, open_dataset, process
from sinclair.service.cli import main

from .live import run_live

PRODUCTS = (
    "matrices", "spectra", "response", "rcs", "point", "velocity", "residual", "doppler_spectrum",
    "range_doppler", "doppler_moments", "targets", "weather", "power", "pauli", "covariance",
    "coherency", "mueller", "decomposition", "phase", "rotation", "faraday", "synthesis",
    "signature", "sigma0", "scan", "row_loss",
)  # fmt: skip
AVERAGED = set(PRODUCTS[PRODUCTS.index("weather") :]) - {"scan"}
MODES = {
    "plain": {},
    "faulty": {},
    "long_rows": {"looks": None},
    "average": {"average": 4},
    "doppler": {"average": 16, "doppler": True, "looks": 2},
    "no_fixed": {"average": 16, "doppler": True, "suppress_fixed": True, "looks": 3},
    "gate": {"padding": 2, "window": "kaiser 6"},
    "medium": {"permittivity": 1.44, "surface_m": 2},
    "raw": {"calibration": None},
}
FAULTY_MODES = ("faulty", "long_rows", "average", "doppler")
FORMATS = ("csv", "nc", "mat", "s2p", "polsarpro")


def spans_m(radar):
    """A span around one point target, and a wider one that holds most of the scene."""
    return ((480, 580), (100, 1900)) if radar.name == "fmcw" else ((8.5, 11.5), (5, 30))


def product_options(radar, product, mode):
    target, scene = spans_m(radar)
    options = {"calibration": radar / "calibration.json", "looks": 8} | MODES[mode]
    if product in ("response", "rcs", "point"):
        options["start_m"], options["stop_m"] = target
    elif product not in ("spectra", "sigma0"):
        options["start_m"], options["stop_m"] = scene
    if mode == "gate":
        options["gate"] = {"start_m": scene[0] * 1.2, "stop_m": scene[1] * 0.9}
    if product not in AVERAGED:
        del options["looks"]
    if product == "matrices" and mode != "plain":
        options["snr"] = True
    return {key: value for key, value in options.items() if value is not None}


def run_product(radar, product, mode, scratch):
    recording = radar / ("faulty.npy" if mode in FAULTY_MODES else "clean.npy")
    options = product_options(radar, product, mode)
    output = scratch / "result.npz"
    summary = process(recording, output, radar=radar / "radar.toml", product=product, **options)
    with np.load(output) as stored:
        arrays = dict(stored)
    fields = {name: json.loads(str(arrays.pop(name))) for name in ("provenance", "uncertainty")}
    fields["summary"] = summary.model_dump(mode="json", exclude={"output"})
    return fields, arrays


def run_format(radar, name, scratch):
    output = scratch / ("result" if name == "polsarpro" else f"result.{name}")
    start_m, stop_m = spans_m(radar)[0]
    files = {"radar": radar / "radar.toml", "calibration": radar / "calibration.json"}
    options = {"frames": (0, 1 if name == "s2p" else 12), "start_m": start_m, "stop_m": stop_m}
    process(radar / "faulty.npy", output, format=name, **files, **options)
    with open_dataset(output) as dataset:
        return dataset_contents(dataset)


def dataset_contents(dataset):
    fields = json.loads(json.dumps(dataset.attrs, default=lambda value: np.array(value).tolist()))
    for name, value in fields.items():
        with contextlib.suppress(ValueError, TypeError):
            fields[name] = json.loads(value)
    arrays = {name: variable.values for name, variable in dataset.variables.items()}
    return fields, {n: a.astype(str) if a.dtype == object else a for n, a in arrays.items()}


def run_campaign(folder, scratch):
    output, printed = scratch / "calibration.json", io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        status = main(["calibrate", str(folder / "campaign.toml"), "-o", str(output)])
    if not output.exists():
        return {"status": status, "printed": printed.getvalue()}, {}
    distortion = load_calibration(output).distortion
    document = json.loads(output.read_text())
    # The id is a digest of the time of creation, among the rest.
    fields = {k: v for k, v in document.items() if k not in ("id", "receive", "transmit")}
    arrays = {"receive": distortion.receive, "transmit": distortion.transmit}
    return fields | {"status": status}, arrays


def run_service(radar, scratch):
    table = tomllib.loads((radar / "radar.toml").read_text())
    period_s = load_description(radar / "radar.toml").frame_period_s
    streams, series = run_live(radar, table, period_s, spans_m(radar), scratch)
    fields, arrays = {}, {}
    for name, (own_fields, own_arrays) in (
        streams | {f"archive {name}": dataset_contents(rows) for name, rows in series.items()}
    ).items():
        fields[name] = own_fields
        arrays |= {f"{name} {key}": values for key, values in own_arrays.items()}
    return fields, arrays


def cases(inputs):
    for radar in sorted((inputs / "radars").iterdir()):
        for product in PRODUCTS:
            for mode in MODES:
                name = f"process.{radar.name}.{product}.{mode}"
                yield name, functools.partial(run_product, radar, product, mode)
        if radar.name in ("chirp35", "stepped", "fmcw"):
            yield f"live.{radar.name}", functools.partial(run_service, radar)
    for name in FORMATS:
        yield f"format.{name}", functools.partial(run_format, inputs / "radars" / "chirp35", name)
    for folder in sorted((inputs / "campaigns").iterdir()):
        yield f"campaign.{folder.name}", functools.partial(run_campaign, folder)


def run_all(inputs, outputs, words):
    outputs.mkdir(parents=True, exist_ok=True)
    wanted = [
        (name, work)
        for name, work in cases(inputs)
        if (not words or any(word in name for word in words))
        and not (outputs / f"{name}.json").exists()
    ]
    for name, work in tqdm(wanted, unit=" cases", disable=not sys.stderr.isatty()):
        with tempfile.TemporaryDirectory() as scratch:
            try:
                fields, arrays = work(Path(scratch))
            except InputError as error:
                fields, arrays = {"refused": str(error)}, {}
        np.savez(outputs / f"{name}.npz", **arrays)
        (outputs / f"{name}.json").write_text(json.dumps(fields))


if __name__ == "__main__":
    run_all(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
