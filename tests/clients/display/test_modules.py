"""The decoder and the maths, alone on a page, against Python's."""

import struct

import numpy as np
import pytest

from sinclair.calib import polarimetry
from sinclair.clients import wire


@pytest.fixture(scope="module")
def page(browser, service):
    blank = browser.new_page()
    blank.goto(f"{service.url}/health")
    yield blank
    blank.context.close()


def decode(page, message, offset=0):
    script = """async ([bytes, offset]) => {
        const { decode } = await import("/display/wire.js");
        const view = new Uint8Array([...Array(offset).fill(0), ...bytes]).subarray(offset);
        try {
            const { header, data } = decode(view);
            return { header, data: [...data] };
        } catch (error) {
            return `${error.name}: ${error.message}`;
        }
    }"""
    return page.evaluate(script, [list(message), offset])


def test_the_decoder_reads_every_type_that_python_writes(page):
    random = np.random.default_rng(1)
    for offset, dtype in enumerate(sorted(wire.DTYPES)):
        array = random.uniform(0, 100, (2, 3, 2))
        array = (array.view(complex) if dtype[1] == "c" else array).astype(dtype)
        found = decode(page, wire.encode({"radar": "σ⁰"}, array), offset)
        assert found["header"] == {"radar": "σ⁰", "dtype": dtype, "shape": list(array.shape)}
        assert found["data"] == array.view(array.real.dtype).ravel().tolist()


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (b"\1", "too short"),
        (struct.pack("<I", 99) + b"{}", "claims 99 bytes"),
        (struct.pack("<I", 2) + b"{]", "not JSON"),
        (struct.pack("<I", 4) + b"null", "dtype is undefined"),
        (wire.frame({"dtype": "constructor", "shape": []}, b""), "dtype is constructor"),
        (wire.frame({"dtype": "<f4", "shape": [-1]}, b""), "not a list of sizes"),
        (wire.encode({}, np.zeros(3, "<c8"))[:-1], "needs 24 bytes, but 23"),
        (wire.encode({"version": wire.VERSION + 1}, np.zeros(1)), "this decoder knows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_decoder_names_what_is_wrong(page, message, cause):
    told = decode(page, message)
    assert told.startswith("WireError")
    assert cause in told


def test_a_stream_can_be_used_alone(page, service):
    script = """async () => {
        const { openStream } = await import("/display/stream.js");
        const { axisValues, row } = await import("/display/wire.js");
        const message = await new Promise((onMessage) => {
            globalThis.stop = openStream("/v1/radars/fmcw/stream?rate_hz=5", { onMessage });
        });
        stop();
        const { data, flags, time_s } = row(message);
        const range_m = [...axisValues(message.header, "range_m")];
        return { range_m, numbers: data.length, flags, age_s: Date.now() / 1000 - time_s };
    }"""
    found = page.evaluate(script)
    assert found["range_m"] == pytest.approx(np.arange(128) * 299_792_458 / (2 * 9.88e6))
    assert (found["numbers"], found["flags"]) == (128 * 8, [])
    assert abs(found["age_s"]) < 120


def test_the_signature_and_pauli_powers_are_those_of_the_library(page):
    looks = np.random.default_rng(2).normal(size=(3, 2, 2, 2, 2)).view(complex)[..., 0]
    script = """async (looks) => {
        const { covariance, pauli, signature } = await import("/display/core/polarimetry.js");
        const arrays = looks.map((look) => Float64Array.from(look));
        return [signature(covariance(arrays, 1)).map((half) => [...half]), pauli(arrays[0], 1)];
    }"""
    halves, pauli = page.evaluate(script, looks.view(float).reshape(3, -1).tolist())
    truth = polarimetry.signature(polarimetry.covariance(looks[:, 1]), 73, 37)
    assert halves[0] == pytest.approx(truth.copol.T.ravel(), rel=1e-5)
    assert halves[1] == pytest.approx(truth.crosspol.T.ravel(), rel=1e-5)
    (hh, hv), (vh, vv) = looks[0, 1]
    assert pauli == pytest.approx(np.abs([hh + vv, hh - vv, hv + vh]) ** 2 / 2)
