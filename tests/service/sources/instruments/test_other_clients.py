"""The simulated instruments, as clients that others wrote see them."""

import contextlib
import shutil
import subprocess
import sys

import lecroyscope
import numpy as np
import pytest
import pyvicp
import pyvisa
import skrf
from skrf.vi.vna.keysight import PNA
from skrf.vi.vna.rohde_schwarz import ZNA

from sinclair.service.simulator import make_simulator
from sinclair.service.sources.instruments.simulated.rotator import SimulatedRotator
from tests.service.sources.instruments.test_oscilloscope import scope, volts

from .bench import analyser, s_parameter


def visa(address):
    return f"TCPIP::{address.replace(':', '::')}::SOCKET"


@pytest.mark.parametrize(("model", "driver"), [("pna", PNA), ("rohde_schwarz", ZNA)])
def test_scikit_rf_drives_the_analysers(model, driver):
    with analyser(model) as server:
        client = driver(visa(server.address))
        with client._resource:
            client._resource.timeout = 30_000
            client.write("SENS1:SWE:GEN STEP")
            client.ch1.frequency = skrf.Frequency(2, 3, 11, "GHz")
            for into, out in ((2, 1), (1, 2)):
                network = client.ch1.get_sdata(into, out)
                sweep = round(network.s[0, 0, 0].real % 1 * 1024)
                expected = s_parameter(into, out, sweep, np.linspace(2e9, 3e9, 11))
                np.testing.assert_allclose(network.s[:, 0, 0], expected, rtol=1e-12)
            client.check_errors()


def test_pyvicp_and_lecroyscope_read_the_lecroy():
    with scope("lecroy") as server:
        host, port = server.address.split(":")
        with contextlib.closing(pyvicp.Client(host, int(port), 30)) as client:
            for command in (
                "VBS 'app.Acquisition.Horizontal.SampleMode = \"Sequence\"'",
                "VBS 'app.Acquisition.Horizontal.NumSegments = 3'",
                "CFMT DEF9,WORD,BIN",
                "CORD LO",
                "ARM",
                "C2:WF?",
            ):
                client.send(command.encode())
            trace = lecroyscope.Trace(bytes(client.receive()), channel=2)
    np.testing.assert_allclose(trace.voltage, volts(0, 2, 3, 128), atol=1e-6)
    np.testing.assert_allclose(trace.trigger_times[0], [0, 2e-6, 4e-6])
    np.testing.assert_allclose(np.diff(trace.time), 1e-9, rtol=1e-5)


def test_pyvisa_reads_the_keysight_that_the_command_starts():
    command = [sys.executable, "-m", "sinclair.service", "instrument", "keysight", "--seed", "3"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            address = process.stdout.readline().split(" is at ")[1].split(". ")[0]
            manager = pyvisa.ResourceManager("@py")
            ends = {"read_termination": "\n", "write_termination": "\n", "timeout": 30_000}
            with manager.open_resource(visa(address), **ends) as client:
                client.query(":WAV:SOUR CHAN3;:DIG;*OPC?")
                codes = client.query_binary_values(":WAV:DATA?", "B", container=np.array)
                gain, offset, zero = client.query_ascii_values(":WAV:PRE?")[7:]
        finally:
            process.kill()
    expected = make_simulator("chirp35", 3).read(1).samples[0, :, 2].ravel() / 256
    np.testing.assert_allclose((codes - zero) * gain + offset, expected)


def test_hamlibs_rotctl_turns_the_rotator():
    if shutil.which("rotctl") is None:
        pytest.skip("install Hamlib (libhamlib-utils)")
    with contextlib.closing(SimulatedRotator(1e9)) as server:
        command = ["rotctl", "-m", "2", "-r", server.address, "P", "40", "25.5", "p"]
        said = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
    assert [float(word) for word in said.stdout.split()] == [40, 25.5]
